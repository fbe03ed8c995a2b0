# @package _global_
# Which method to choose for what, on a seed that no method was tuned on.
seed: 202
replicates: 100
methods: [reg_idm_ict, oracle_idm_ict, relaxed_idm_ict, averaged_idm_ict, cv_lasso_idm_ict]
output: out/additions
unless_chosen:
  scenario: [B]
  covariates: [independent]
sweep:
  # Weak effects.
  - {scenario.effect_size: [0.25], n_train: [2000, 500]}
  - {scenario.effect_size: [0.25], n_train: [1000], covariates: [toeplitz]}
  - {scenario.effect_size: [0.5], scenario: [A]}
  - {scenario.effect_size: [0.5], n_train: [500]}
  # The paper's six scenarios.
  - scenario: [A, B, C]
    covariates: [independent, toeplitz]
    methods: [[oracle_idm_ict, averaged_idm_ict]]
  - methods: [[reg_idm_ict, relaxed_idm_ict, cv_lasso_idm_ict]]
  # No effect at all, and covariates that can stand in for each other.
  - scenario.effect_size: [0]
    n_train: [500]
    methods: [[oracle_idm_ict, averaged_idm_ict]]
  - scenario.effect_size: [0.5]
    n_train: [1000]
    covariates: [toeplitz]
    covariates.correlation: [0.9]
    methods: [[oracle_idm_ict, averaged_idm_ict]]
  # Against the prior of the averaging: effects of every size, each on one transition only.
  - scenario.label: [Mixed]
    n_train: [1000]
    scenario.illness.covariates: [[1, 2, 3, 4, 5, 6, 7]]
    scenario.illness.effects: [[0.8, -0.4, 0.3, -0.2, 0.15, -0.1, 0.07]]
    scenario.death.covariates: [[11, 12, 13, 14, 15, 16, 17, 18, 19]]
    scenario.death.effects: [[0.8, -0.4, 0.3, -0.2, 0.15, -0.1, 0.07, 0.05, -0.03]]
    scenario.death_after_illness.covariates: [[21, 22, 23, 24, 25, 26, 27, 28]]
    scenario.death_after_illness.effects: [[-0.4, 0.3, -0.2, 0.15, -0.1, 0.07, 0.05, -0.03]]
    methods: [[oracle_idm_ict, relaxed_idm_ict, averaged_idm_ict, cv_lasso_idm_ict]]
