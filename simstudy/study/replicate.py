"""One replicate: its data, drawn once, and a method's fit and measures."""

import random
import re
import sys
from collections.abc import Mapping
from copy import copy, deepcopy
from functools import cached_property, lru_cache
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from simstudy.arrays import Floats
from simstudy.clock import CLOCK
from simstudy.measures import fits, scores
from simstudy.measures.fits import ARRAY_FIELDS
from simstudy.measures.scores import Measure, Truth
from simstudy.methods.contract import Method, MethodResult, TrainingSample
from simstudy.plugins.spec import PluginSpec
from simstudy.simulate.design import Design, draw_cohort, random_stream
from simstudy.simulate.generator import SimulatedCohort
from simstudy.study.cells import Cell, MeasureSpec


def seed_globals(stream: np.random.Generator, spec: PluginSpec | None = None) -> None:
    """Python's, NumPy's and Numba's, and those that are globals of the modules of `spec`.

    Otherwise their state would tell of earlier fits in the process, and so of `n_jobs`.
    """

    def seed() -> int:
        return int(stream.integers(2**32))

    random.seed(seed())
    np.random.seed(seed())  # noqa: NPY002
    numba = import_module("numba._helperlib")  # its public way needs a compiled function
    for state in (numba.rnd_get_np_state_ptr(), numba.rnd_get_py_state_ptr()):
        numba.rnd_seed(state, seed())
    if spec is None or not spec.plugin.modules:
        return
    with spec.active():
        modules = [sys.modules[name] for name in sorted(spec.plugin.modules) if name in sys.modules]
    for value in (value for module in modules for value in vars(module).values()):
        if isinstance(value, np.random.Generator):
            value.bit_generator.state = type(value.bit_generator)(seed()).state
        elif isinstance(value, np.random.RandomState | random.Random):
            value.seed(seed())


Record = dict[str, Any]  # a row of the store
Score = float | dict[str, float]

MOST_VALUES = 100  # in a measure's mapping, each of which is a column of the report
LONGEST_MESSAGE = 500
DIRECTORIES = re.compile(r"""(?<![^\s'"(=\[])(?:/|[A-Za-z]:\\+)(?:[^\s'"/\\]+[/\\]+)+""")


class Replicate:
    """The training and test samples of a design. Users' code gets copies, which it may edit.

    Without `msep` a fit is not scored by it. Unless `tested`, the test sample is not drawn now.
    """

    def __init__(
        self, design: Design, number: int, *, msep: bool = True, tested: bool = True
    ) -> None:
        self.design, self.number, self.msep = design, number, msep
        self.seed("data", design.plugin)
        self.train = draw_cohort(design, number)
        if tested:
            self.test  # noqa: B018 -- now, while the global generators are as the data left them

    @cached_property
    def test(self) -> SimulatedCohort:
        """The subjects on whom predictions are judged."""
        return draw_cohort(self.design, self.number, test=True)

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
        return TrainingSample(
            *parts,
            names=self.design.names,
            target=self.design.target_position,
            visits=lambda: self.train.visits.copy(),
        )

    def fit(self, cell: Cell, method: Method) -> Record:
        """The fit's row of the store. Raises whatever the method raises."""
        return self.attempt(cell, method)[0]

    def attempt(self, cell: Cell, method: Method) -> tuple[Record, MethodResult]:
        """As `fit`, with the result as measures get it."""
        sample, truth = self.sample(cell, method), self.known if self.msep else None
        self.seed(f"method {cell.method.name}", cell.method)
        start = CLOCK.seconds()
        result = fits.with_arrays(method(sample), self.design.names)
        coefficients = fits.selected_coefficients(result, len(self.design.names))
        fits.refuse_impossible(coefficients)
        result = self._guarded(result, cell)
        msep = scores.msep(result, truth, self.test) if truth else None
        status = "ok" if result.converged else "not_converged"
        record = self._record(cell, status, str(result.message or ""), CLOCK.seconds() - start)
        penalty = fits.chosen_penalty(result)
        return record | {"msep": msep} | coefficients | penalty, result

    def score(self, spec: MeasureSpec, measure: Measure, result: MethodResult) -> Score:
        """A measure of the result of `attempt`. Raises whatever the measure raises."""
        truth, test = self.known, self.test
        if spec.plugin.digest:
            result = _changed(result, **{f: deepcopy(getattr(result, f)) for f in ARRAY_FIELDS})
            truth, test = deepcopy((truth, test))
        self.seed(f"measure {spec.name}", spec)
        value = measure(result, truth, test)
        if not isinstance(value, Mapping | pd.Series):
            return _number(value)
        values = {str(key): _number(item, f" for {key}") for key, item in value.items()}
        if not 0 < len(values) == len(value) <= MOST_VALUES:
            raise fits.ContractError(f"its mapping should have 1 to {MOST_VALUES} distinct keys")
        return values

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
            states=lambda times: self.design.true_states(self.test, times),
            target=design.target_position,
        )

    def _true_probability(self, times: Floats | float) -> Floats:
        return self.design.true_probability(self.test, np.full(self.design.n_test, times, float))

    def _guarded(self, result: MethodResult, cell: Cell) -> MethodResult:
        """With a `predict` and `states` that are checked, and that take a single time too."""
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

        def states(covariates: Floats, times: Floats | float) -> dict[str, Floats]:
            times = np.full(len(covariates), times, float)
            with cell.method.active():
                return fits.predicted_states(result, np.array(covariates), times)

        guarded = {"predict": predict, "states": states}
        given = {name: one for name, one in guarded.items() if getattr(result, name) is not None}
        return _changed(result, **given)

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


def _number(value: Any, of: str = "") -> float:
    value = value[()] if isinstance(value, np.ndarray) else value
    if not isinstance(value, Real | np.bool_) or np.isinf(float(value)):
        raise fits.ContractError(f"it gave {value!r:.40}{of}, and not one finite number or NaN")
    return float(value)


def shown(score: Score) -> str:
    """A measure's value or values, for a message."""
    if isinstance(score, dict):
        return ", ".join(f"{key} {value:.4g}" for key, value in score.items())
    return f"{score:.4g}"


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
