from simstudy.cohort.layouts.visits import read_long as read_long  # HANDOFF
