defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.RelaxedIdmIct
label: Pruned IDM-ICT
forward: false
ebic_gamma: 0
