"""One replicate: its data, drawn once, and a method's fit and measures on them."""

import re
import sys
from copy import copy, deepcopy
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from simstudy.arrays import Floats
from simstudy.clock import CLOCK
from simstudy.estimators.contract import Method, MethodResult, TrainingSample
from simstudy.measures import fits, scores
from simstudy.measures.scores import Measure, Truth
from simstudy.plugins.spec import PluginSpec
from simstudy.simulate.design import Design
from simstudy.simulate.draw import draw_cohort, random_stream
from simstudy.study.cells import Cell
from simstudy.study.measure_spec import MeasureSpec
from simstudy.study.seeding import seed_globals

Record = dict[str, Any]  # a row of the store

LONGEST_MESSAGE = 500
DIRECTORIES = re.compile(r"""(?<![^\s'"(=\[])(?:/|[A-Za-z]:\\+)(?:[^\s'"/\\]+[/\\]+)+""")
ARRAY_FIELDS = ("selected", "estimates", "standard_errors", "lower", "upper")


class Replicate:
    """The training and test samples of a design. Users' code gets copies, which it may edit."""

    def __init__(self, design: Design, number: int) -> None:
        self.design, self.number = design, number
        self.seed("data", design.plugin)
        self.train = draw_cohort(design, number)
        self.test = draw_cohort(design, number, test=True)

    @cached_property
    def truth(self) -> Floats:
        """The true F01 of each test subject, at the first event or the end of follow-up."""
        self.seed("truth", self.design.plugin)
        return self.design.true_probability(self.test)

    def seed(self, purpose: str, spec: PluginSpec | None = None) -> None:
        """Seed the generators that code can reach without being given one."""
        seed_globals(random_stream(self.design, self.number, f"globals {purpose}"), spec)

    def sample(self, cell: Cell, method: Method) -> TrainingSample:
        """The training sample, with only those truths that the method declares it needs."""
        parts = (
            self.train.observed,
            self.train.covariates,
            cell.build_baseline(),
            random_stream(self.design, self.number, f"method {cell.method.name}"),
            self.train.true if getattr(method, "needs_true_times", False) else None,
            self.design.effects if getattr(method, "needs_true_effects", False) else None,
            self.design.start,
        )
        parts = deepcopy(parts) if cell.method.plugin.digest else parts
        return TrainingSample(*parts, names=self.design.names)

    def fit(self, cell: Cell, method: Method) -> Record:
        """The fit's row of the store. Raises whatever the method raises."""
        return self.attempt(cell, method)[0]

    def attempt(self, cell: Cell, method: Method) -> tuple[Record, MethodResult]:
        """As `fit`, with the result as measures get it."""
        sample, truth = self.sample(cell, method), self.known
        self.seed(f"method {cell.method.name}", cell.method)
        start = CLOCK.seconds()
        result = method(sample)
        coefficients = fits.selected_coefficients(result, sample.covariates.shape[1])
        fits.refuse_impossible(coefficients)
        result = self._guarded(result, cell)
        msep = scores.msep(result, truth, self.test)
        status = "ok" if result.converged else "not_converged"
        record = self._record(cell, status, str(result.message or ""), CLOCK.seconds() - start)
        penalty = fits.chosen_penalty(result)
        return record | {"msep": msep} | coefficients | penalty, result

    def score(self, spec: MeasureSpec, measure: Measure, result: MethodResult) -> float:
        """A measure of the result of `attempt`. Raises whatever the measure raises."""
        truth, test = self.known, self.test
        if spec.plugin.digest:
            result = _changed(result, **{f: deepcopy(getattr(result, f)) for f in ARRAY_FIELDS})
            truth, test = deepcopy((truth, test))
        self.seed(f"measure {spec.name}", spec)
        value = measure(result, truth, test)
        value = value[()] if isinstance(value, np.ndarray) else value
        if not isinstance(value, Real | np.bool_) or np.isinf(float(value)):
            raise fits.ContractError(f"it gave {value!r:.40}, and not one finite number or NaN")
        return float(value)

    def failure(self, cell: Cell, message: str, seconds: float | None = None) -> Record:
        """The row of a fit that gave no result."""
        return self._record(cell, "failed", message, seconds)

    @cached_property
    def known(self) -> Truth:
        """The truth as measures get it."""
        design = self.design
        return Truth(
            design.effects,
            design.start,
            design.end,
            lambda times: self._true_probability(times),  # deepcopy would copy a method's self
            self.truth,
            design.truth_variance(self.truth),
        )

    def _true_probability(self, times: Floats | float) -> Floats:
        return self.design.true_probability(self.test, np.full(self.design.n_test, times, float))

    def _guarded(self, result: MethodResult, cell: Cell) -> MethodResult:
        """With arrays throughout, and a `predict` that is checked and takes a single time too."""
        latest: dict[bytes, Floats] = {}  # measures often ask for the same horizon

        def predict(covariates: Floats, times: Floats | float) -> Floats:
            times = np.full(len(covariates), times, float)
            is_test, key = covariates is self.test.covariates, times.tobytes()
            if not (is_test and key in latest):
                given = np.array(covariates) if cell.method.plugin.digest else covariates
                with cell.method.active():
                    predicted = fits.predicted_probability(result, given, times).copy()
                if not is_test:
                    return predicted
                latest[key] = predicted
            return latest[key]

        arrays = {
            field: {
                name: np.asarray(values, bool if field == "selected" else float)
                for name, values in getattr(result, field).items()
            }
            for field in ARRAY_FIELDS
        }
        return _changed(result, predict=predict, **arrays)

    def _record(self, cell: Cell, status: str, message: str, seconds: float | None) -> Record:
        return {
            "cell": cell.id,
            "scenario": self.design.label,
            "method": cell.method.name,
            "replicate": self.number,
            "status": status,
            "message": shareable(message),
            "cpu_seconds": seconds,
            "warnings": [],
            "measure": [],
            "score": [],
            **self.train.event_counts,
        }


def _changed(result: MethodResult, **changes: Any) -> MethodResult:
    """Unlike `replace`, it keeps whatever else a method has attached for its user's measures."""
    changed = copy(result)
    vars(changed).update(changes)
    return changed


def shareable(message: str) -> str:
    """A store is made to be shared, so its messages are short and name no folder."""
    message = DIRECTORIES.sub("", message[: 4 * LONGEST_MESSAGE])[:LONGEST_MESSAGE]
    return message.encode(errors="replace").decode()


def prepared(cell: Cell) -> Method:
    """The cell's method, with kernels compiled and BLAS on one thread."""
    method = cell.method.build()
    prepare_process(cell.method.uses_model)
    return method


def prepare_process(uses_model: bool) -> None:
    """Compile the model's kernels, if they are needed, and put BLAS on one thread."""
    if uses_model:
        from simstudy.model.warmup import compile_kernels

        compile_kernels()
    _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=4)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """Finding them is slow, and only an import can add one."""
    return ThreadpoolController()
