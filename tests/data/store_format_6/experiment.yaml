defaults: [exposure]
methods: [phm, cox]
estimands: [log_ratio, risk_difference]
n_train: tag(log,interval(100,300))
target.ratio: interval(1,2)
method.phm.window: interval(1,5)
points: 3
replicates: 2
