# Whether idm_ict's intervals hold for each estimand, where its model is right.
defaults: [exposure, _self_]
methods: [idm_ict]
estimands: [log_ratio, risk_difference, risk_ratio, healthy_time, composite_ratio]
replicates: 2000
output: out/estimand-coverage
sweep:
  - baseline: [weibull, mspline]
  - scenario.effect_size: [0]
  - scenario.death.shape: [1]
    scenario.death.effects.x1: [-0.4]
    scenario.entry: [5]
    scenario.dropout: [0.05]
  - scenario.illness.effects.I(x2^2): [-0.3]
    scenario.illness.effects.x2:x3: [0.4]
    method.idm_ict.formula.on01: [x1 + x2 * x3 + I(x2^2)]
