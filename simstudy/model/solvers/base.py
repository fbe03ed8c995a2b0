from simstudy.model.solvers import Solution, Solver, starting  # noqa: F401  # HANDOFF
