"""Computing the true values of a study's estimands, as precisely as its fits deserve."""

import math
from collections.abc import Iterable, Mapping

from joblib import Parallel, delayed

from simstudy.measures.montecarlo import describe
from simstudy.measures.records import FIT
from simstudy.study.cells import Cell
from simstudy.study.estimands import MOST_SUBJECTS, Estimand, SampledTruth
from simstudy.study.results import Results
from simstudy.study.workers.supervisor import Pool, job_count
from simstudy.study.workers.worker import TruthTask

FIRST_SAMPLES = 8
SHARE = 0.25  # of the study's Monte Carlo error, which a truth's then raises by 3%
AT_ONCE = 16  # samples in one request to a worker

Places = Mapping[tuple[str, str], Estimand]  # by design id and name
Truths = dict[str, SampledTruth]  # by `Estimand.truth_key`


def estimands_in(cells: Iterable[Cell]) -> Places:
    """Those of these cells."""
    return {
        (cell.design_id, estimand.name): estimand for cell in cells for estimand in cell.estimands
    }


def sampled_truths(
    estimands: Places, known: Truths, results: Results | None, pool: Pool, n_jobs: int | None
) -> Truths:
    """The `known` truths, with a first value of the others. Given `results`, each is made precise.

    Samples are numbered, and are added in an order that does not depend on the workers.
    """
    asked = {place: e for place, e in estimands.items() if e.stated_truth is None}
    goals = _goals(results) if asked and results else {}
    truths = {e.truth_key: SampledTruth() for e in asked.values()} | known

    def values(estimand: Estimand, numbers: range) -> list[float]:
        with pool.supervisor() as supervisor:
            return supervisor.sample(TruthTask(estimand, numbers))

    while True:
        wanted: dict[str, tuple[int, Estimand]] = {}
        for place, estimand in asked.items():
            goal = None if estimand.design.region else goals.get(place)  # its points have their own
            count = _samples_needed(estimand, truths[estimand.truth_key], goal)
            if count > wanted.get(estimand.truth_key, (truths[estimand.truth_key].samples,))[0]:
                wanted[estimand.truth_key] = count, estimand
        requests = [
            (estimand, range(first, min(first + AT_ONCE, count)))
            for key, (count, estimand) in wanted.items()
            for first in range(truths[key].samples, count, AT_ONCE)
        ]
        if not requests:
            return truths
        answers = Parallel(job_count(n_jobs), "threading")(delayed(values)(*r) for r in requests)
        for (estimand, _), of_request in zip(requests, answers, strict=True):
            truths[estimand.truth_key] = truths[estimand.truth_key].joined(of_request)


def _goals(results: Results) -> Mapping[tuple[str, str], tuple[float, int]]:
    """By design and estimand: the least Monte Carlo error of a bias, and the replicates."""
    fits = results.estimates.merge(results.fits.loc[results.fits["status"] == "ok", FIT])
    means = describe(fits.groupby(["cell", "estimand"])["estimate"]).query("mcse > 0").reset_index()
    groups = means.merge(results.cells[["cell", "design"]]).groupby(["design", "estimand"])
    least = groups.agg({"mcse": "min", "n": "max"})
    return {place: (mcse, n) for place, mcse, n in least.itertuples()}


def _samples_needed(estimand: Estimand, truth: SampledTruth, goal: tuple[float, int] | None) -> int:
    """The first samples say little about their spread, so a step multiplies them by at most 4."""
    if not (truth.samples and goal) or truth.mcse <= SHARE * goal[0]:
        return max(truth.samples, FIRST_SAMPLES)
    most = MOST_SUBJECTS * goal[1] * estimand.design.n_train // estimand.sample_size
    growth = min(1.1 * (truth.mcse / (SHARE * goal[0])) ** 2, 4)
    return min(math.ceil(growth * truth.samples), most)
