defaults: [reg_phm, _self_]
_target_: simstudy.estimators.methods.RegCox
label: Reg Cox PHM
