"""Released names of `simstudy.report` that the package no longer needs."""

from simstudy.measures.records import Records, join_records
from simstudy.report.naming import arrange
from simstudy.study.results import Results


def join_truth(results: Results) -> Records:
    """`join_records`, with the cells in the report's order."""
    return join_records(results, arrange(results))
