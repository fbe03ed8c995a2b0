# @package _global_
# One binary exposure (x1) and two confounders: is the exposure's effect on illness estimated
# without bias when people die undiagnosed? docs/one-effect.md is the guide.
defaults:
  - override /baseline: weibull
  - _self_

n_train: 1000
replicates: 200
methods: [idm_ict, idm_tt, phm, cox]
measures: []
target: {covariate: x1}
output: out/exposure
unless_chosen:
  covariates:
    - {label: confounded, count: 3, block_size: 3, correlation: 0.4, binary: [1]}
  scenario:
    - label: exposure
      end: 20
      visit_interval: 2
      jitter: 0
      dropout: 0
      effect_size: 1
      illness: {shape: 2, rate: 0.035, covariates: [1, 2, 3], effects: [0.4, 0.5, 0.3]}
      death: {shape: 2, rate: 0.04, covariates: [1, 2, 3], effects: [0.4, 0.5, 0.3]}
      death_after_illness: {shape: 2, rate: 0.08, covariates: [1, 2, 3], effects: [0.7, 0.3, 0.2]}
