"""Tables."""

from simstudy.report.tables.spreadsheet import write_csv  # noqa: F401 # HANDOFF
