_target_: simstudy.measures.estimands.ratio
quantity: f01
horizon: null  # the middle of follow-up
levels: [0, 1]
null_value: 1
