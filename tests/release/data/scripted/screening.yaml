_target_: screening.screening
label: Screening
threshold: 3
