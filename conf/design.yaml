seed: 1
n_train: 2000
n_test: 2000
target:  # the one coefficient that a study is about
  covariate: null  # a name, or a number from 1
  transition: illness  # or death, death_after_illness
  ratio: null  # its hazard ratio in the data; null keeps the generator's
