defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.RegIdmTt
label: Reg IDM-TT
