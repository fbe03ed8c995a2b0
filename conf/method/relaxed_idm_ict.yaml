defaults: [reg_idm_ict, _self_]
_target_: simstudy.study.additions.RelaxedIdmIct
label: Relaxed IDM-ICT
relax: true
intervals: refit  # or split, conditional
