defaults:
  - design
  - _self_
  - scenario: null
  - covariates: null
  - generator: null

replicate: 1
true_times: false
layout: wide  # a row a subject; or visits, a row a visit
output: cohort.csv

unless_chosen:
  scenario: [B]
  covariates: [independent]
