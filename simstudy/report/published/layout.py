"""Our values beside the published ones, as tables for a manuscript."""

import pandas as pd

from simstudy.measures.comparison import EVENT_TITLES
from simstudy.report.tables.numbers import ABBREVIATIONS, MSEP_SCALE, fixed, with_error
from simstudy.report.tables.typeset import Table, sections


def published_tables(published: pd.DataFrame) -> list[Table]:
    """Tables S2 and S3 and the MSEP of the text, from the rows of `beside_published`."""
    sources = dict(list(published.groupby("source")))
    layouts = {"Table S2": _events, "Table S3": _rates, "text": _msep}
    return [layout(sources[name]) for name, layout in layouts.items() if name in sources]


def _events(rows: pd.DataFrame) -> Table:
    text = pd.DataFrame({"Event": rows["measure"].map(EVENT_TITLES), **_beside(rows, 1, "{:.0f}")})
    caption = "Mean event counts, here and in the paper's Table S2."
    return Table(caption, list(text), sections(text, rows["condition"]), _note(rows))


def _rates(table: pd.DataFrame) -> Table:
    is_sd = table["measure"].str.endswith("_sd")
    sds = table[is_sd].assign(measure=table["measure"].str.removesuffix("_sd"))
    keys = ["cell", "transition", "measure"]
    rows = table[~is_sd].merge(
        sds[[*keys, "ours", "published"]], "left", keys, suffixes=("", "_sd")
    )
    order = {condition: place for place, condition in enumerate(rows["condition"].unique())}
    rows = rows.assign(place=rows["condition"].map(order))
    rows = rows.sort_values(["place", "transition"], kind="stable")
    text = pd.DataFrame(
        {
            "Method": rows["series"],
            "Rate": rows["measure"].str.upper(),
            **_beside(rows, 3, "{:.2f}"),
            "SD here": [fixed(sd, 2) for sd in rows["ours_sd"]],
            "SD in the paper": [fixed(sd, 2) for sd in rows["published_sd"]],
        }
    )
    headings = rows["condition"] + ", transition " + rows["transition"]
    caption = "Mean true (TPR) and false (FPR) positive rates, here and in the paper's Table S3."
    return Table(caption, list(text), sections(text, headings), _note(rows))


def _msep(rows: pd.DataFrame) -> Table:
    values = ["ours", "mcse", "published", "difference"]
    rows = rows.assign(**{name: rows[name] * MSEP_SCALE for name in values})
    statistic = rows["measure"].str.removeprefix("msep_")
    text = pd.DataFrame({"Method": rows["series"], "MSEP": statistic, **_beside(rows, 2, "{:g}")})
    caption = f"MSEP times {MSEP_SCALE:,}, here and in the paper's text, which gives one digit."
    return Table(caption, list(text), sections(text, rows["condition"]), _note(rows))


def _beside(rows: pd.DataFrame, digits: int, as_published: str) -> dict[str, list[str]]:
    return {
        "n": [str(int(n)) for n in rows["n"]],
        "Here (MCSE)": [
            fixed(ours, digits) if pd.isna(mcse) else with_error(ours, mcse, digits)
            for ours, mcse in zip(rows["ours"], rows["mcse"], strict=True)
        ],
        "Paper": [as_published.format(value) for value in rows["published"]],
        "Difference": [fixed(value, digits) for value in rows["difference"]],
    }


def _note(rows: pd.DataFrame) -> str:
    departures = [text for text in rows["departures"].unique() if text]
    caveat = f" Not run quite as in the paper: {'; '.join(departures)}." if departures else ""
    return f"{ABBREVIATIONS} The paper's values are over 500 simulated replicates.{caveat}"
