_target_: mine.screening
label: Screening
threshold: 3
