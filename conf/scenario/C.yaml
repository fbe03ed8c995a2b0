# High event rates, sparse visits.
label: C
end: 18
visit_interval: 4.5
jitter: 0.5
last_visit: lost  # the jitter puts the visit at 18 after the end, as in the paper
dropout: 0.05
effect_size: 1
illness:
  shape: 3.4
  rate: 0.08
  covariates: [1, 2, 3, 11, 12, 13, 42]
  effects: [0.8, 0.8, 0.8, -0.8, -0.5, -0.5, -0.5]
death:
  shape: 3.4
  rate: 0.08
  covariates: [2, 3, 13, 21, 22, 31, 32, 42, 43]
  effects: [0.8, 0.8, 0.5, -0.8, -0.5, 0.8, 0.8, 0.5, 0.5]
death_after_illness:
  shape: 3.4
  rate: 0.08
  covariates: [2, 12, 22, 23, 32, 33, 41, 42]
  effects: [0.8, -0.5, -0.5, -0.8, 0.8, 0.8, -0.5, -0.5]
