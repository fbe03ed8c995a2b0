defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.RegIdmIct
label: Missed IDM-ICT
sensitivity: 0.8  # the chance that a visit finds an illness, taken as known
