defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.RelaxedIdmIct
label: Split IDM-ICT
mixes: [1]
relax: false
intervals: split
