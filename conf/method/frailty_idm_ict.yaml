defaults: [reg_idm_ict, _self_]
_target_: simstudy.estimators.methods.RegIdmIct
label: Frailty IDM-ICT
frailty: true
