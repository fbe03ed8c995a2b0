defaults: [relaxed_idm_ict, _self_]
_target_: simstudy.methods.built_in.RelaxedIdmIct
label: Conditional IDM-ICT
intervals: conditional
