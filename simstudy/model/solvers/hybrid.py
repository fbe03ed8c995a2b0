from simstudy.model.solvers import Hybrid  # noqa: F401  # HANDOFF
