_target_: simstudy.measures.scores.auc
label: AUC
better: higher
horizon: null  # the middle of follow-up
