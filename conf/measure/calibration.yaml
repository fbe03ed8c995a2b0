_target_: simstudy.measures.scores.calibration
label: Calibration slope
better: 1
horizon: null  # the middle of follow-up
