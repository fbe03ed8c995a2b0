"""Values from SmoothHazard, HIDeM, survival and glmnet; each names its source in expected.json."""

import numpy as np
import pytest

from simstudy.cohort.cohort import Cohort
from simstudy.cohort.outcome import TRANSITIONS
from simstudy.cohort.table import Columns
from simstudy.model import problems
from simstudy.model.baselines import MSpline, Weibull
from simstudy.model.refit import refit
from simstudy.model.search.paths import Search
from simstudy.model.search.selection import select_at
from simstudy.model.solvers import Hybrid, ProximalNewton
from tests.support import outcome_of


def rows(by_transition):
    return np.array([by_transition[name] for name in TRANSITIONS])


def test_weibull_unpenalized(cohort, expected):
    (outcome, z), reference = cohort, expected["small.csv"]["weibull_unpenalized"]
    fit = refit(problems.illness_death(outcome, [z] * 3, Weibull()))
    assert fit.converged
    assert fit.loglik == pytest.approx(reference["loglik"], abs=0.01)
    np.testing.assert_allclose(fit.coefficients, rows(reference["estimate"]), atol=1e-3)
    for intensity, values in zip(fit.intensities, rows(reference["shape_rate"]), strict=True):
        at_zero = np.add(intensity.theta, [intensity.predictor(np.zeros(8)), 0])
        np.testing.assert_allclose(fit.baseline.shape_rate(at_zero), values, rtol=1e-3)

    # SmoothHazard differentiates numerically, and one of its 24 standard errors is 2% off.
    off = np.abs(fit.standard_errors / rows(reference["se"]) - 1)
    assert np.argwhere(off > 0.01).tolist() == [[1, 5]]
    assert off.max() < 0.025


def test_standard_errors_match_second_differences_of_the_loglik(cohort):
    problem = problems.build(Cohort.of(cohort[0], [cohort[1]] * 3), Weibull(), density=2)
    fit, block = refit(problem), problem.blocks[0]
    scales = np.concatenate([np.ones(6), *problem.scales])
    x, steps = fit.parameters * scales, 1e-3 * np.eye(30)

    def second(a, b):
        signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        return sum(s * t * block.at(x + s * a + t * b).loglik for s, t in signs) / 4e-6

    hessian = np.array([[second(a, b) for a in steps] for b in steps])
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian))) / scales
    np.testing.assert_allclose(np.ravel(fit.standard_errors), errors[6:], rtol=1e-3)


@pytest.mark.parametrize("solver", [ProximalNewton(), Hybrid()], ids=["newton", "hybrid"])
@pytest.mark.parametrize(
    ("name", "baseline"), [("mspline_lasso", MSpline()), ("weibull_elastic_net", Weibull())]
)
def test_penalized_fits(cohort, expected, name, baseline, solver):
    (outcome, z), reference = cohort, expected["small.csv"][name]
    problem = problems.illness_death(outcome, [z] * 3, baseline)
    fit = select_at(problem, Search(solver=solver), reference["mix"], reference["lambdas"])
    assert fit.converged
    assert fit.loglik == pytest.approx(reference["loglik"], abs=0.01)
    assert fit.objective == pytest.approx(reference["objective"], abs=0.01)
    np.testing.assert_allclose(fit.coefficients, rows(reference["penalized"]), atol=1e-3)
    np.testing.assert_array_equal(fit.selected, rows(reference["penalized"]) != 0)


def test_cox(cohort, expected):
    problem = problems.cox(cohort[0], [cohort[1]] * 2)
    reference, fit = expected["small.csv"]["cox_unpenalized_0->1"], refit(problem)
    loglik = problem.blocks[0].at(fit.coefficients[0] * problem.scales[0]).loglik
    assert loglik == pytest.approx(reference["partial_loglik"], abs=0.01)
    np.testing.assert_allclose(fit.coefficients[0], reference["estimate"], atol=1e-3)
    np.testing.assert_allclose(fit.standard_errors[0], reference["se"], rtol=0.01)

    reference = expected["small.csv"]["cox_lasso_0->1"]
    lasso = select_at(problem, Search(), 1.0, [reference["lambda"]] * 2)
    np.testing.assert_allclose(lasso.coefficients[0], reference["penalized"], atol=1e-3)


def test_paquid_logliks(paquid, expected):
    columns = Columns(entry="e", left="l", right="r", ill="dementia", time="t", dead="death")
    outcome, z = outcome_of(paquid, columns), paquid[["certif", "gender"]].to_numpy()
    reference = expected["paquid.csv"]
    weibull, spline = reference["weibull_all_covariates"], reference["mspline_all_covariates"]
    for covariates, baseline, loglik in [
        ([z] * 3, Weibull(), weibull["loglik"]),
        ([z[:, :0]] * 3, Weibull(), weibull["loglik_without_covariates"]),
        ([z, z[:, 1:], z[:, :0]], Weibull(), reference["weibull_published"]["loglik"]),
        ([z] * 3, MSpline(spline["knots"]), spline["loglik"]),
    ]:
        fit = refit(problems.illness_death(outcome, covariates, baseline))
        assert fit.converged
        assert fit.loglik == pytest.approx(loglik, abs=0.01)
