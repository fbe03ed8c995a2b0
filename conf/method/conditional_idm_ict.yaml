defaults: [relaxed_idm_ict, _self_]
_target_: simstudy.study.additions.RelaxedIdmIct
label: Conditional IDM-ICT
intervals: conditional
