_target_: simstudy.measures.scores.brier
label: Brier score
better: lower
horizon: null  # the middle of follow-up
