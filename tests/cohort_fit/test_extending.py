"""A penalty, a baseline and an estimator of the user's own, against the built-in ones."""

import inspect
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import simstudy
from simstudy import InputError, ParametricBaseline, PenaltyFamily, RegIdmIct, fit
from simstudy.cli.main import main
from simstudy.model.baselines import Gompertz
from tests.support import outcome_of

pytestmark = pytest.mark.filterwarnings("ignore:The baselines do not follow")
DATA = Path(__file__).parents[1] / "data"
FEW = {"covariates": ["x1", "x2", "x5"]}


class OwnMcp(PenaltyFamily):
    def shape(self, size, lam, information):
        bend = information / 3
        reached = np.minimum(size, lam / bend)
        return (
            lam * reached - bend * reached**2 / 2,
            lam - bend * reached,
            -bend * (size < lam / bend),
        )


@dataclass(frozen=True)
class OwnWeibull(ParametricBaseline):
    unit: float = 1.0
    lower = np.array([-np.inf, 0.05])

    def constant(self, rate):
        return np.array([np.log(rate * self.unit), 1.0])

    def hazard(self, theta, times):
        return theta[1] / times * self.cumulative_hazard(theta, times)

    def cumulative_hazard(self, theta, times):
        return np.exp(theta[0]) * (times / self.unit) ** theta[1]

    def suited_to(self, times):
        return OwnWeibull(float(times.max()))


def test_a_penalty_written_by_a_user_is_the_built_in_one(small):
    small["group"] = np.where(small["x1"] > 0.5, "high", np.where(small["x1"] < -0.5, "low", "mid"))
    own, built_in = (
        fit(
            small,
            formula="group + x2 + x3 + x5",
            baseline="weibull",
            penalty={"name": name, "n_lambdas": 6},
        )
        for name in (OwnMcp(), "mcp")
    )
    assert 0 < own.coefficients["selected"].sum() < 15
    pd.testing.assert_frame_equal(own.coefficients, built_in.coefficients, atol=1e-3)
    assert own.model.record.penalty.name == "OwnMcp"


def test_a_penalty_whose_slope_at_zero_is_not_lambda_is_refused(small):
    class Square(PenaltyFamily):
        def shape(self, size, lam, information):
            return lam * size**2, 2 * lam * size, 2 * lam

    with pytest.raises(InputError, match="slope of the penalty Square at size 0"):
        fit(small, penalty=Square())


@pytest.mark.parametrize("clock", ["study", "onset"])
def test_a_baseline_written_by_a_user_is_the_built_in_one(small, clock, tmp_path):
    own, built_in = (
        fit(small, penalty="none", baseline=b, clock=clock, **FEW)
        for b in (OwnWeibull(), "weibull")
    )
    assert own.loglik == pytest.approx(built_in.loglik, abs=0.01)
    pd.testing.assert_frame_equal(own.coefficients, built_in.coefficients, atol=1e-3)

    own.model.save(tmp_path)
    asked = {"horizon": 9, "start": 2, "onset": 1 if clock == "onset" else None}
    loaded = simstudy.load_model(tmp_path, baseline=OwnWeibull())
    expected = built_in.model.predict(small[:3], **asked)
    pd.testing.assert_frame_equal(loaded.predict(small[:3], **asked), expected, atol=1e-3)
    with pytest.raises(InputError, match="a saved model holds no code"):
        simstudy.load_model(tmp_path).predict(small[:3], **asked)
    with pytest.raises(InputError, match="does not give the intensities of the model's OwnWeibull"):
        simstudy.load_model(tmp_path, baseline=Gompertz())


@pytest.mark.parametrize("theta", [(-3, 0), (-9, 4), (2, -3)])
def test_gompertz_has_the_derivatives_of_its_formula(theta):
    baseline, times, weights = Gompertz(3000.0), np.array([1, 900, 4000.0]), np.array([1, 2, 0.5])
    curve, theta = baseline.cumulative_curve(times), np.array(theta, float)

    def moment(power):
        def integrand(t):
            return (t / 3000) ** power * np.exp(theta[0] + theta[1] * t / 3000)

        return np.array([quad(integrand, 0, time)[0] for time in times])

    np.testing.assert_allclose(curve(theta)[0], moment(0), rtol=1e-9)
    np.testing.assert_allclose(curve(theta)[1], [moment(0), moment(1)], rtol=1e-6, atol=1e-6)
    second = np.array([[moment(0), moment(1)], [moment(1), moment(2)]]) @ weights
    np.testing.assert_allclose(curve.curvature(theta, weights), second, rtol=1e-4)


def loglik_by_quadrature(estimate, outcome, z):
    total = 0
    for i in range(len(outcome)):
        parts = [
            (own.baseline, own.theta, np.exp(own.predictor(z[i]))) for own in estimate.intensities
        ]
        rate = [lambda t, b=b, x=x, r=r: r * b.intensity(x, t) for b, x, r in parts]
        whole = [lambda t, b=b, x=x, r=r: r * b.cumulative(x, t) for b, x, r in parts]
        time, dead, ill = outcome.time[i], outcome.dead[i], outcome.ill[i]

        def onset(u, rate=rate, whole=whole, time=time):
            return rate[0](u) * np.exp(whole[2](u) - whole[2](time) - whole[0](u) - whole[1](u))

        through = quad(onset, outcome.left[i], outcome.right[i] if ill else time)[0]
        direct = np.exp(-whole[0](time) - whole[1](time)) * rate[1](time) ** dead
        total += np.log(through * rate[2](time) ** dead + direct * (not ill))
    return total


@pytest.mark.parametrize("baseline", ["gompertz", "weibull"])
def test_the_log_likelihood_of_new_subjects(small, baseline):
    result, new = fit(small[:500], penalty="none", baseline=baseline, **FEW), small[500:520]
    z = new[FEW["covariates"]].to_numpy()
    expected = loglik_by_quadrature(result.analyses[0].estimate, outcome_of(new), z)
    assert result.model.loglik(new) == pytest.approx(expected, abs=1e-4)
    assert result.model.loglik(small[:500]) == pytest.approx(result.loglik, abs=0.01)


@pytest.mark.filterwarnings("ignore::simstudy.DataWarning")
def test_new_subjects_are_encoded_as_the_fit_s_were():
    visits = pd.read_csv(DATA / "visits.csv")
    result = fit(
        visits, layout="visits", formula="region + bs(score, df=3)", penalty="none", knots=3
    )
    north = visits["region"] == visits["region"][0]  # one level alone, and other quantiles
    parts = result.model.loglik(visits[north]) + result.model.loglik(visits[~north])
    assert parts == pytest.approx(result.loglik, abs=0.01)


def test_fit_and_the_bootstrap_call_an_estimator_s_own_step(small):
    class Nothing(RegIdmIct):
        def choose(self, problem):
            return simstudy.Estimator("lasso", lambdas=1e4).choose(problem)

    result = fit(small, method=Nothing, baseline="weibull", phm=True, window=3, **FEW)
    assert [one.label for one in result.analyses] == ["Nothing", "Nothing PHM"]
    assert not result.coefficients["selected"].any()
    assert simstudy.bootstrap(result, 2, n_jobs=1, progress=False)["frequency"].max() == 0


@pytest.mark.slow
def test_the_command_line_takes_yaml_files(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small.to_csv("d.csv", index=False)
    header = "import numpy as np\nfrom dataclasses import dataclass\nfrom simstudy import *\n"
    Path("mine.py").write_text(header + "".join(map(inspect.getsource, (OwnMcp, OwnWeibull))))
    Path("penalty.yaml").write_text("_target_: mine.OwnMcp")
    Path("baseline.yaml").write_text("_target_: mine.OwnWeibull")
    Path("method.yaml").write_text("_target_: simstudy.RegIdmIct\nlabel: Mine\nlambdas: 20")
    files = [f"{name}={name}.yaml" for name in ("penalty", "baseline", "method")]
    assert main(["fit", "data=d.csv", "covariates=[x1,x2,x5]", *files]) == 0
    expected = fit(small, baseline="weibull", penalty={"name": "mcp", "lambdas": 20}, **FEW)
    found = pd.read_csv("out/fit/coefficients.csv")
    np.testing.assert_allclose(found["penalized"], expected.coefficients["penalized"], atol=1e-3)
