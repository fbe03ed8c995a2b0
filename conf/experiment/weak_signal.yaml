# @package _global_
# Where relaxed_idm_ict loses: small effects and small samples.
replicates: 50
methods: [reg_idm_ict, oracle_idm_ict, relaxed_idm_ict]
output: out/weak-signal
sweep:
  scenario: [B]
  covariates: [independent]
  scenario.effect_size: [0.25, 0.5, 1]
  n_train: [500, 1000, 2000]
