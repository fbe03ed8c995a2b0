_target_: simstudy.measures.estimands.log_ratio
transition: null  # the target's
