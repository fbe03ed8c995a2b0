# @package _global_
# Where each method breaks, and what mends it: B.1 with one departure from the model at a time, at
# two strengths. The oracle that allows for a departure runs under it, and under none.
replicates: 100
grid: [0.01, 100]
methods: [reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict]
method:  # the true sensitivity; or 0.8, wrongly, where no diagnosis is missed
  missed_oracle: {sensitivity: "${oc.select:scenario.sensitivity,0.8}"}
output: out/robustness
unless_chosen:
  scenario: [B]
  covariates: [independent]
sweep:
  - scenario.frailty: [0.5, 2]
    methods: [[reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict,
               frailty_oracle]]
  - scenario.late_effect: [0.5, 0]
    methods: [[reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict,
               varying_oracle]]
  - scenario.ill_dropout: [0.3, 0.6]
  - scenario.sensitivity: [0.8, 0.5]
    methods: [[reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict,
               missed_oracle]]
  # With shape 1 the two clocks would agree, so the shape is the strength of this departure.
  - scenario.clock: [onset]
    scenario.death_after_illness.rate: [0.2]
    scenario.death_after_illness.shape: [2, 4]
    methods: [[reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict,
               onset_idm_ict]]
  # No departure, which shows what each of them costs where it is not needed.
  - methods: [[reg_idm_ict, oracle_idm_ict, reg_idm_tt, reg_phm, reg_cox, relaxed_idm_ict,
               onset_idm_ict, frailty_oracle, varying_oracle, missed_oracle]]
