defaults:
  - design
  - _self_
  - scenario: B
  - covariates: independent

replicate: 1
true_times: false
output: cohort.csv
