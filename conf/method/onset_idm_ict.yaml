defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.RegIdmIct
label: Onset IDM-ICT
clock: onset  # death after illness on the time since onset
