defaults:
  - run
  - _self_

n_train: 500
n_test: 500
unless_chosen:
  scenario: [B]
  covariates: [independent]
