_target_: two_visits.generate
shape: 1
beta02: 0
beta12: 0
rule: second_last  # or last_negative
