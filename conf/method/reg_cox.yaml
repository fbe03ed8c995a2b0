defaults: [reg_phm, _self_]
_target_: simstudy.study.methods.RegCox
label: Reg Cox PHM
