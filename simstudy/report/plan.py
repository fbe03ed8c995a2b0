"""A plan's report."""

from simstudy.report._plan.figure import draw_curves  # noqa: F401 # HANDOFF
from simstudy.report._plan.page import write_plan  # noqa: F401 # HANDOFF
from simstudy.report._plan.summary import PlanSummary  # noqa: F401 # HANDOFF
