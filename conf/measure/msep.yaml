_target_: simstudy.measures.scores.msep
label: MSEP
better: lower
