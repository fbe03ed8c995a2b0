"""Made-up `Results`, with no model fitted."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from simstudy.cohort.outcome import TRANSITIONS
from simstudy.measures.records import EVENTS
from simstudy.measures.scores import MSEP
from simstudy.simulate.design import paper_design
from simstudy.study.results import ANSWER_KINDS, SCORE_KINDS, Results

LABELS = {
    "oracle_idm_ict": "Oracle IDM-ICT",
    "reg_idm_ict": "Reg IDM-ICT",
    "reg_idm_tt": "Reg IDM-TT",
    "reg_phm": "Reg PHM",
    "reg_cox": "Reg Cox PHM",
}
FITS = ["cell", "replicate", "status", "message", "msep", "cpu_seconds"]
COEFFICIENTS = ["cell", "replicate", "transition", "covariate", "estimate", "se", "lower", "upper"]
SPLINES = {"name": "mspline", "knots": [0.0, 9.0, 18.0]}


def cell(method, design=None, swept=None, baseline=SPLINES, label=None, **settings):
    return {
        "method": method,
        "label": label or LABELS.get(method, method),
        "design": design or paper_design("B.1"),
        "swept": swept or {},
        "baseline": baseline,
        "settings": settings,
    }


def cells(labels, methods):
    return [cell(method, paper_design(label)) for label, method in product(labels, methods)]


def results_of(specs, fits=(), coefficients=(), events=(), requested=3):
    """The cells are "c0", "c1", ... and the designs "d0", "d1", ..., in the order given."""
    designs = list(dict.fromkeys(spec["design"] for spec in specs))
    swept = list(dict.fromkeys(name for spec in specs for name in spec["swept"]))
    rows, settings = [], {}
    for number, spec in enumerate(specs):
        method, design = spec["method"], spec["design"]
        modelled = TRANSITIONS[:2] if method in ("reg_phm", "reg_cox") else TRANSITIONS
        key = f"d{designs.index(design)}"
        rows.append([f"c{number}", key, design.label, method, spec["label"], modelled, requested])
        rows[-1] += [spec["swept"].get(name) for name in swept]
        described = {"name": method, "target": f"mine.{method}", "settings": spec["settings"]}
        settings[f"c{number}"] = {"design": key, "baseline": spec["baseline"], "method": described}
    columns = ["cell", "design", "scenario", "method", "label", "transitions", "requested", *swept]
    return Results(
        cells=pd.DataFrame(rows, columns=columns),
        swept=swept,
        design_swept=[name for name in swept if not name.startswith(("method.", "baseline"))],
        designs={f"d{number}": design for number, design in enumerate(designs)},
        settings=settings,
        fits=pd.DataFrame(fits, columns=FITS),
        coefficients=pd.DataFrame(coefficients, columns=COEFFICIENTS),
        events=pd.DataFrame(events, columns=["design", "replicate", *EVENTS]),
        manifest={"format": 1, "seed": 1, "versions": {"simstudy": "0.1.0"}},
        measures={"msep": MSEP},
        scores=pd.DataFrame(columns=list(SCORE_KINDS)).astype(SCORE_KINDS),
        measure_settings={},
        precision=None,
        answers=pd.DataFrame(columns=list(ANSWER_KINDS)).astype(ANSWER_KINDS),
    )


def drawn_results(specs, replicates=3, seed=0):
    """Random results. "broken" always fails, "bare" gives no estimates and "late" has not run."""
    rng, empty = np.random.default_rng(seed), results_of(specs)
    numbers = np.arange(1, replicates + 1)
    fits, coefficients = [], []
    for row in empty.cells[empty.cells["method"] != "late"].itertuples():
        design, failed = empty.designs[row.design], row.method == "broken"
        level = {"oracle_idm_ict": 1, "reg_phm": 8}.get(row.method, 2) * 1.4 / design.n_train
        values = {
            "status": "failed" if failed else "ok",
            "message": "ValueError: <b>no</b> $luck" if failed else "",
            "msep": np.nan if failed else level * rng.lognormal(0, 0.4, replicates),
            "cpu_seconds": rng.gamma(9, 0.1, replicates),
        }
        fits.append(pd.DataFrame({"cell": row.cell, "replicate": numbers, **values}))
        for name in () if failed else row.transitions:
            selected = _selected(row.method, design.effects[name], replicates, rng)
            coefficients.append(selected.assign(cell=row.cell, transition=name))
    events = [
        (key, number, *rng.poisson([825, 1051, 574, 565, 1259, 365, 118]))
        for key, number in product(empty.designs, numbers)
    ]
    return results_of(
        specs,
        pd.concat(fits, ignore_index=True) if fits else (),
        pd.concat(coefficients, ignore_index=True) if coefficients else (),
        events,
        requested=replicates,
    )


def with_measures(results, **measures):
    """Each measure is a `Heading` and a value for each fit."""
    fits = results.fits[["cell", "replicate"]]
    scores = [fits.assign(measure=name, value=value) for name, (_, value) in measures.items()]
    headings = {name: heading for name, (heading, _) in measures.items()}
    return replace(results, scores=pd.concat(scores), measures={"msep": MSEP} | headings)


def _selected(method, truth, replicates, rng):
    oracle = method == "oracle_idm_ict"
    chance = np.where(truth != 0, 1 if oracle else 0.99, 0 if oracle else 3 / len(truth))
    if method == "reg_phm":
        chance[22] = max(chance[22], 0.9)
    replicate, index = np.nonzero(rng.random((replicates, len(truth))) < chance)
    se = np.full(len(index), np.nan if method == "bare" else 0.05)
    estimate = truth[index] + se * rng.normal(size=len(index)) * np.where(truth[index], 1, 2)
    return pd.DataFrame(
        {
            "replicate": replicate + 1,
            "covariate": index + 1,
            "estimate": estimate,
            "se": se,
            "lower": estimate - 1.96 * se,
            "upper": estimate + 1.96 * se,
        }
    )
