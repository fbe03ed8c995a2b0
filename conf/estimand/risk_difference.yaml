_target_: simstudy.measures.estimands.difference
quantity: f01
horizon: null  # the middle of follow-up
levels: [0, 1]
