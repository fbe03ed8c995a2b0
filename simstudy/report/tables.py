"""All the measures of a study, and the tables that they make."""

from dataclasses import dataclass

import pandas as pd

from simstudy.measures import counts, prediction, selection
from simstudy.measures.estimation import coefficient_performance
from simstudy.measures.intervals import intervals_after_selection
from simstudy.measures.paired import paired_differences
from simstudy.measures.records import Records, join_records
from simstudy.report.naming import arrange, condition_settings
from simstudy.report.options import reference_method
from simstudy.report.published.comparison import beside_published
from simstudy.study.results import Results

_NAMES = ["condition", "series", "method"]


@dataclass(frozen=True, eq=False)
class Summary:
    """`measures` maps a table's name to its rows, in reading order.

    Each row names its `cell`, `condition`, `series` and `method`. Rows about the data rather than
    a method have the first cell of their condition, and no series or method.
    """

    results: Results
    records: Records
    measures: dict[str, pd.DataFrame]
    title: str = ""
    reference: str = ""
    """The name of the method that the others are compared with."""

    @property
    def cells(self) -> pd.DataFrame:
        return self.records.cells

    def tables(self) -> dict[str, pd.DataFrame]:
        """The measures as the CSV files hold them, with a column for each swept setting."""
        return {name: self._with_settings(name, rows) for name, rows in self.measures.items()}

    def _with_settings(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        swept = self.results.swept
        table = self.cells.loc[rows["cell"], ["scenario", *swept, "method", "label"]].reset_index()
        shared = ["scenario", *condition_settings(self.results)]
        for column in table.columns.difference(shared):
            table[column] = table[column].where(rows["method"].notna())
        values = rows.drop(columns=["cell", *_NAMES])
        if name == "events":
            return table[["scenario", *swept]].join(values)
        return table.drop(columns="cell").join(values).join(table["cell"])


def summarize(results: Results, title: str = "", reference: str = "") -> Summary:
    """Compute every measure."""
    cells = arrange(results)
    records = join_records(results, cells)
    reference = reference_method(reference, dict(cells[["method", "label"]].to_numpy()))
    paired = paired_differences(records)
    conditions = cells.drop_duplicates("condition")["design"].reset_index()
    measures = {
        "events": conditions.merge(counts.event_counts(results, cells), on="design"),
        "selection_rates": selection.selection_rates(records),
        "selection_frequency": selection.selection_frequency(records),
        "msep": prediction.msep(records, paired),
        "fits": counts.fit_counts(results, cells, paired),
        # Times differ from run to run, so one table alone holds them.
        "paired": paired[paired["measure"] != "cpu_seconds"],
        "coefficients": coefficient_performance(records),
        "intervals": intervals_after_selection(records),
        "failures": counts.failures(results),
    }
    names = cells[_NAMES].reset_index().astype(str)
    measures = {name: names.merge(rows.astype({"cell": str})) for name, rows in measures.items()}
    measures["events"] = measures["events"].assign(series=None, method=None)
    measures["published"] = beside_published(results, cells, measures)
    return Summary(results, records, measures, title, reference)
