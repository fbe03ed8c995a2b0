# Boosting and the illness-death model, on linear and on curved data. Run it from a checkout's root.
covariates: {label: normal, count: 4, block_size: 1, correlation: 0}
scenario:
  label: cohort
  end: 20
  visit_interval: 2
  jitter: 0
  dropout: 0
  effect_size: 1
  illness: {shape: 2, rate: 0.035, effects: {x1: 0.5, x2: 0.3}}
  death: {shape: 2, rate: 0.04, effects: {x1: 0.4}}
  death_after_illness: {shape: 2, rate: 0.08, effects: {x1: 0.3}}
baseline: weibull
methods: [idm_ict, {splines: idm_ict}, oracle_idm_ict, experiments/boosting.yaml]
method:
  splines:
    label: Spline IDM-ICT
    formula: {on01: "ns(x1, df=3) + ns(x2, df=3) + ns(x3, df=3) + ns(x4, df=3)"}
measures: [msep, auc]
replicates: 100
output: out/curved
sweep:
  scenario.illness.effects.I(x2^2): [0, 0.4]
  scenario.illness.effects.x3:x4: [0, 0.6]
