defaults: [reg_phm, _self_]
_target_: simstudy.methods.built_in.RegCox
label: Reg Cox PHM
