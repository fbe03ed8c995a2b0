from simstudy.model.quadratic import *  # noqa: F403  # HANDOFF
