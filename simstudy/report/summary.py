"""All the measures of a study."""

from simstudy.report.options import ReportOptions, reference_method  # noqa: F401 # HANDOFF
from simstudy.report.tables.summary import Summary, summarize  # noqa: F401 # HANDOFF
