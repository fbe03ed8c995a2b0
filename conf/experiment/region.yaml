# @package _global_
# Over all plausible cohorts, when does a Cox model mislead, and when is the illness-death model
# worth it? docs/sweeps.md is the guide.
defaults:
  - exposure
  - _self_

methods: [idm_ict, cox]
points: 2048
replicates: 1
output: out/region
sweep:
  scenario.visit_interval: interval(1,5)
  scenario.dropout: interval(0,0.15)
  scenario.illness.rate: interval(0.02,0.06)
  scenario.death.rate: interval(0.02,0.08)
  scenario.death_after_illness.effects.x1: interval(0,1.2)
  n_train: tag(log,interval(500,3000))
