"""Tables, figures and a page for the analysis of one cohort."""

from simstudy.report.cohort.folder import write_report
from simstudy.report.cohort.states import plot_states

__all__ = ["plot_states", "write_report"]
