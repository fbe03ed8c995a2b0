from simstudy.simulate.custom import Population as Population  # HANDOFF
