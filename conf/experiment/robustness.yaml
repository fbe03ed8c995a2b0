# @package _global_
# Where each method breaks: B.1 with one departure from the model at a time, at two strengths.
replicates: 100
grid: [0.01, 100]
methods: [reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict]
output: out/robustness
unless_chosen:
  scenario: [B]
  covariates: [independent]
sweep:
  - scenario.frailty: [0.5, 2]
  - scenario.late_effect: [0.5, 0]
  - scenario.ill_dropout: [0.3, 0.6]
  - scenario.sensitivity: [0.8, 0.5]
  # With shape 1 the two clocks would agree, so the shape is the strength of this departure.
  - scenario.clock: [onset]
    scenario.death_after_illness.rate: [0.2]
    scenario.death_after_illness.shape: [2, 4]
    methods: [[reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict, onset_idm_ict]]
  # No departure, which shows what the onset clock costs where it is wrong.
  - methods: [[reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict, onset_idm_ict]]
