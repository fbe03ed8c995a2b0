# @package _global_
# As `robustness`, for the methods that allow for a departure and must also select the covariates.
replicates: 20
grid: [0.01, 100]
method:  # the true sensitivity; or 0.8, wrongly, where no diagnosis is missed
  missed_idm_ict: {sensitivity: "${oc.select:scenario.sensitivity,0.8}"}
output: out/robustness-selection
unless_chosen:
  scenario: [B]
  covariates: [independent]
sweep:
  - {scenario.frailty: [0.5, 2], methods: [[frailty_idm_ict]]}
  - {scenario.late_effect: [0.5, 0], methods: [[varying_idm_ict]]}
  - {scenario.sensitivity: [0.8, 0.5], methods: [[missed_idm_ict]]}
  - methods: [[frailty_idm_ict, varying_idm_ict, missed_idm_ict]]
