_target_: simstudy.measures.estimands.difference
quantity: time_healthy
horizon: null  # the middle of follow-up
levels: [0, 1]
