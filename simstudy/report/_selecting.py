"""Which methods choose among the covariates, so that rates of selection mean something."""

from simstudy.measures.comparison import ORACLE
from simstudy.measures.records import EFFECT, Records
from simstudy.report.naming import PLAIN_METHODS
from simstudy.report.published.settings import is_builtin
from simstudy.study.store.results import Results


def selecting_cells(results: Results, records: Records) -> list[str]:
    """The cells whose method selects. A built-in one's settings tell; a user's fits tell.

    A method that keeps every covariate does not select. Nor, in a study of one effect, does one
    that always keeps the same: it adjusts for them.
    """
    kept_all = (records.rates[["tpr", "fpr"]].fillna(1) == 1).all(axis=1)
    keeps_all = kept_all.groupby(records.rates["cell"]).all()
    times = records.selected.groupby(EFFECT).size().groupby(["cell", "transition"]).min()
    fits = records.selected.groupby(["cell", "transition"])["replicate"].nunique()
    varies = (times < fits).groupby("cell").any()

    def selects(cell: str) -> bool:
        method = results.settings[cell]["method"]
        if is_builtin(method) and method["name"] != ORACLE:
            usual = "none" if method["name"] in PLAIN_METHODS else "lasso"
            return method["settings"].get("penalty", usual) not in ("none", "ridge")
        return not keeps_all.get(cell, False) if records.targets.empty else varies.get(cell, False)

    return list(filter(selects, records.cells.index))
