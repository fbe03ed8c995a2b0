"""One replicate of a design: its data, drawn once, and the fits and measures made on them."""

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
from simstudy.errors import InputError
from simstudy.measures import scores
from simstudy.measures.points import stored_effects
from simstudy.measures.scores import Measure, Truth
from simstudy.methods.contract import (
    ARRAY_FIELDS,
    ContractError,
    Method,
    MethodResult,
    TrainingSample,
    chosen_penalty,
    predicted_probability,
    predicted_states,
    refuse_impossible,
    selected_coefficients,
    with_arrays,
)
from simstudy.plugins.spec import PluginSpec
from simstudy.simulate.design import Design, draw_cohort, random_stream
from simstudy.simulate.generator import SimulatedCohort
from simstudy.simulate.region import point_text, values_at
from simstudy.study.cells import Cell, MeasureSpec

Row = dict[str, Any]  # one fit, as the store holds it
Score = float | dict[str, float]

MOST_VALUES = 100  # in a measure's mapping, each of which is a column of the report
LONGEST_MESSAGE = 500
_FOLDERS = re.compile(r"""(?<![^\s'"(=\[])(?:/|[A-Za-z]:\\+)(?:[^\s'"/\\]+[/\\]+)+""")


class Replicate:
    """The training and test samples of a design. A user's code gets copies, which it may edit.

    Args:
        design: If it has a region, the samples are from the design at this replicate's point.
        msep: Whether fits are scored by the MSEP.
        tested: Whether the test sample will be needed. It is then drawn at once.
    """

    def __init__(
        self, design: Design, number: int, *, msep: bool = True, tested: bool = True
    ) -> None:
        values = values_at(design.region, design.seed, number)
        try:
            self.design, self.number, self.msep = design.at(values), number, msep
            self.seed("data", self.design.plugin)
            self.train = draw_cohort(self.design, number)
        except InputError as error:
            if not values:
                raise
            raise InputError(f"at {point_text(values)}: {error}") from error
        self._stored = stored_effects(self.design.effects, design.effects) if values else {}
        self._truths: dict[str, float] = {}
        if tested:
            self.test  # noqa: B018 -- now, while the global generators are as the data left them

    def placed(self, cell: Cell) -> Cell:
        """The cell with the settings of this replicate's point, if it has a region."""
        design = self.design if cell.design.region else cell.design
        return cell.at(design, values_at(cell.region, design.seed, self.number))

    def stored_truth(self, cell: Cell) -> dict[str, float]:
        """What a fit of a region's cell stores of the truth at this point, by key."""
        wanted = cell.sampled_truths
        for key in wanted.keys() - self._truths.keys():
            self._truths[key] = wanted[key].truth_at(self.design, self.number)
        return self._stored | {key: self._truths[key] for key in wanted}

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
        """Seed the generators that code can reach without being given one.

        These are Python's, NumPy's and Numba's, and the globals of the plug-in `spec`. Otherwise
        a fit would depend on the earlier fits in its process, and so on `n_jobs`.
        """
        stream = random_stream(self.design, self.number, f"globals {purpose}")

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
            modules = [
                sys.modules[name] for name in sorted(spec.plugin.modules) if name in sys.modules
            ]
        for value in (value for module in modules for value in vars(module).values()):
            if isinstance(value, np.random.Generator):
                value.bit_generator.state = type(value.bit_generator)(seed()).state
            elif isinstance(value, np.random.RandomState | random.Random):
                value.seed(seed())

    def sample(self, cell: Cell, method: Method) -> TrainingSample:
        """The training sample, with only those truths that the method declares it needs."""
        knows_effects = getattr(method, "needs_true_effects", False)
        parts = (
            self.train.observed,
            self.train.covariates,
            cell.build_baseline(),
            random_stream(self.design, self.number, f"method {cell.method.name}"),
            self.train.true if getattr(method, "needs_true_times", False) else None,
            self.design.effects if knows_effects else None,
            self.design.start,
        )
        parts = deepcopy(parts) if cell.method.plugin.digest else parts
        return TrainingSample(
            *parts,
            names=self.design.names,
            target=self.design.target_position,
            visits=lambda: self.train.visits.copy(),
            estimands={estimand.name: deepcopy(estimand.settings) for estimand in cell.estimands},
            true_terms=deepcopy(self.design.terms) if knows_effects else None,
            auto_knots=cell.has_auto_knots,
        )

    def call(self, cell: Cell, method: Method) -> tuple[MethodResult, float]:
        """The method's result as measures get it, and the clock's reading when the call began."""
        sample = self.sample(cell, method)
        self.seed(f"method {cell.method.name}", cell.method)
        start = CLOCK.seconds()
        result = with_arrays(method(sample), self.design.names, self.design.target_position)
        return self._guarded(result, cell), start

    def attempt(self, cell: Cell, method: Method) -> tuple[Row, MethodResult]:
        """The fit's row of the store, and its result. What the method raises is not caught."""
        truth = self.known if self.msep else None
        result, start = self.call(cell, method)
        coefficients = selected_coefficients(result, len(self.design.names))
        refuse_impossible(coefficients)
        msep = scores.msep(result, truth, self.test) if truth else None
        status = "ok" if result.converged else "not_converged"
        row = self.row(cell, status, str(result.message or ""), CLOCK.seconds() - start)
        answers = _stored_answers(cell, result)
        row |= {"measure": list(answers), "score": list(answers.values())}
        return row | {"msep": msep} | coefficients | chosen_penalty(result), result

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
            raise ContractError(f"its mapping should have 1 to {MOST_VALUES} distinct keys")
        return values

    @cached_property
    def known(self) -> Truth:
        """The truth as measures get it."""
        design = self.design
        return Truth(
            design.effects,
            design.start,
            design.end,
            lambda times: design.true_probability(self.test, np.full(design.n_test, times, float)),
            self.truth,
            design.truth_variance(self.truth),
            states=lambda times: design.true_states(self.test, times),
            target=design.target_position,
        )

    def _guarded(self, result: MethodResult, cell: Cell) -> MethodResult:
        """The result with a `predict` and `states` that are checked, and take a single time too."""
        latest: dict[bytes, Floats] = {}  # measures often ask for the same horizon

        def predict(covariates: Floats, times: Floats | float) -> Floats:
            times = np.full(len(covariates), times, float)
            is_test, key = covariates is self.test.covariates, times.tobytes()
            if not (is_test and key in latest):
                table = np.array(covariates) if cell.method.plugin.digest else covariates
                with cell.method.active():
                    predicted = predicted_probability(result, table, times).copy()
                if not is_test:
                    return predicted
                latest[key] = predicted
            return latest[key]

        def states(covariates: Floats, times: Floats | float) -> dict[str, Floats]:
            times = np.full(len(covariates), times, float)
            with cell.method.active():
                return predicted_states(result, np.array(covariates), times)

        guarded = {"predict": predict, "states": states}
        offered = {
            name: call for name, call in guarded.items() if getattr(result, name) is not None
        }
        return _changed(result, **offered)

    def row(self, cell: Cell, status: str, message: str, seconds: float | None = None) -> Row:
        """A fit's row before any result is added, which is all that a failed fit has."""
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


def _stored_answers(cell: Cell, result: MethodResult) -> dict[str, float]:
    """By key. An answer that was not asked for is dropped, so that a method serves many studies."""
    stored: dict[str, float] = {}
    for estimand in cell.answered:
        if estimand.name != estimand.spec.name in result.estimands:
            raise ContractError(
                f"the study has several of {estimand.spec.name}: answer each by its key in "
                f"sample.estimands, such as {estimand.name!r}"
            )
        stored |= estimand.stored(result.estimands.get(estimand.name))
    return stored


def _number(value: Any, of: str = "") -> float:
    value = value[()] if isinstance(value, np.ndarray) else value
    if not isinstance(value, Real | np.bool_) or np.isinf(float(value)):
        raise ContractError(f"it gave {value!r:.40}{of}, and not one finite number or NaN")
    return float(value)


def shown(score: Score) -> str:
    """A measure's value or values, for a message."""
    if isinstance(score, dict):
        return ", ".join(f"{key} {value:.4g}" for key, value in score.items())
    return f"{score:.4g}"


def _changed(result: MethodResult, **changes: Any) -> MethodResult:
    """A copy with other fields. Unlike `replace`, it keeps what else a method has attached."""
    changed = copy(result)
    vars(changed).update(changes)
    return changed


def shareable(message: str) -> str:
    """A store is made to be shared, so its messages are short and name no folder."""
    message = _FOLDERS.sub("", message[: 4 * LONGEST_MESSAGE])[:LONGEST_MESSAGE]
    return message.encode(errors="replace").decode()


def prepared(cell: Cell) -> Method:
    """The cell's method, built in a process that is ready to time it."""
    method = cell.method.build()
    prepare_process(cell.method.is_built_in)
    return method


def prepare_process(with_kernels: bool) -> None:
    """Put BLAS on one thread, and perhaps compile the model's usual kernels.

    A user's method may need none of them. A worker compiles those that it calls off the clock.
    """
    if with_kernels:
        from simstudy.model.warmup import compile_kernels

        compile_kernels()
    _thread_pools(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=4)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """Finding the thread pools is slow, and only an import can add one."""
    return ThreadpoolController()
