"""A fit in words."""

from simstudy.report.cohort._validation import (  # noqa: F401 # HANDOFF
    comparison_text,
    standardized_text,
    validation_text,
)
from simstudy.report.cohort.terminal import print_fit  # noqa: F401 # HANDOFF
