defaults:
  - design
  - _self_
  - scenario: null
  - covariates: null
  - generator: null

replicate: 1
true_times: false
output: cohort.csv

unless_chosen:
  scenario: [B]
  covariates: [independent]
