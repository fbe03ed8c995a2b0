_target_: boosting.boosting
label: Gradient boosting
step: 2  # the time between visits
