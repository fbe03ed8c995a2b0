defaults: [reg_idm_ict, _self_]
_target_: simstudy.estimators.methods.RegIdmTt
label: Reg IDM-TT
