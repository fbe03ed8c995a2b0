defaults: [reg_idm_ict, _self_]
_target_: simstudy.methods.built_in.RelaxedIdmIct
label: Relaxed IDM-ICT
# The search only gives the steps a set to start from, so a small one serves.
mixes: [1]
grid: null
n_lambdas: 10
keep: 1
relax: true
forward: true  # covariates may join the set as well as leave it
ebic_gamma: 0.25  # 0 for the ordinary BIC
intervals: refit  # or split, conditional
