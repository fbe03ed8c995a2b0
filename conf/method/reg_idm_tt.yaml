defaults: [reg_idm_ict, _self_]
_target_: simstudy.study.methods.RegIdmTt
label: Reg IDM-TT
