# @package _global_
# Where ignoring interval censoring starts to hurt: B's rates, with visits 1 to 6 years apart.
replicates: 100
grid: [0.01, 100]
methods: [reg_idm_ict, oracle_idm_ict, reg_phm]
output: out/visit-interval
sweep:
  scenario: [B]
  covariates: [independent]
  scenario.visit_interval: [1, 2, 3, 4, 5, 6]
  scenario.last_visit: [lost]  # as in the paper
