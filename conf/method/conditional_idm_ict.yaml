defaults: [relaxed_idm_ict, _self_]
_target_: simstudy.estimators.methods.RelaxedIdmIct
label: Conditional IDM-ICT
intervals: conditional
