_target_: simstudy.measures.estimands.composite_ratio
covariates: null  # those that act on the first event
