from simstudy.model.solvers import Curvature, ProximalNewton  # noqa: F401  # HANDOFF
