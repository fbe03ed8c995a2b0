defaults: [reg_idm_ict, _self_]
_target_: simstudy.estimators.methods.RelaxedIdmIct
label: Split IDM-ICT
mixes: [1]
relax: false
intervals: split
