from simstudy.simulate.parametric import CovariateLaw as CovariateLaw  # HANDOFF
