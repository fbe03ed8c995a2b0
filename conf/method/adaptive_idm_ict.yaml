defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.AdaptiveIdmIct
label: Adaptive IDM-ICT
mixes: [1]
grid: [1, 39]  # a covariate enters when its z^2 passes lambda, at any sample size
