"""Weights, clusters and imputed copies, against identities and against survey and mice in R."""

import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import simstudy
from simstudy import InputError
from simstudy.cohort.sampling import Sampling
from simstudy.model.refit import refit
from simstudy.model.search.cross_validation import assign_folds
from simstudy.model.variance import subject_scores
from simstudy.simulate.design import draw_cohort, paper_design

DATA = Path(__file__).parents[1] / "data"
PLAIN = {"penalty": "none", "baseline": "weibull", "covariates": ["x1", "x2"]}
WEIGHT, CLUSTER, COPY = {"weight": "w"}, {"cluster": "g"}, {"imputation": ".imp"}
PEOPLE = pd.DataFrame({"x1": [0.0, 1.0], "x2": [0.5, -1.0]})
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
pytestmark = pytest.mark.filterwarnings("ignore:.*baselines (do not|failed)", "ignore:p11 is")


@pytest.fixture(scope="module")
def simulated():
    return draw_cohort(paper_design("B.1", n_train=500, scenario={"frailty": 0.7}))


def with_design(table, subject):
    return table.assign(w=1 + subject % 3, g=subject % 40)


@pytest.fixture
def table(simulated):
    return with_design(simulated.to_frame().loc[:, :"x3"], np.arange(500))


@pytest.fixture
def visits(simulated):
    table = simulated.to_visits_frame().loc[:, :"x3"]
    return with_design(table, table["id"] - 1)


def stacked(table, copies=4, noise=1.0):
    """x1 is missing for every third subject, and copy 0 shows that."""
    rng, subject = np.random.default_rng(0), table.get("id", table.index + 1) - 1
    lacks = subject % 3 == 0
    parts = [table.assign(x1=table["x1"].mask(lacks))]
    for _ in range(copies):
        parts.append(table.assign(x1=table["x1"] + lacks * rng.normal(0, noise, 500)[subject]))
    return pd.concat(parts, keys=range(copies + 1), names=[".imp"]).reset_index(0)


def estimates(fit, *names):
    return fit.coefficients[list(names or ["estimate"])].to_numpy(float)


VARIANTS = [
    {},
    {"baseline": "piecewise", "knots": [0, 6, 18]},
    {"clock": "onset", "onset_age": True},
    {"frailty": True},
    {"sensitivity": 0.8},
    {"varying": {"0->1": ["x1"], "cuts": [8]}},
]


@pytest.mark.parametrize("variant", VARIANTS)
def test_whole_weights_are_repeated_subjects(visits, variant):
    how = PLAIN | {"layout": "visits"} | variant
    repeats = [visits.query("w > @k").assign(id=visits["id"] + 1000 * k) for k in range(3)]
    repeated = simstudy.fit(pd.concat(repeats, ignore_index=True), **how)
    weighted = simstudy.fit(visits, columns=WEIGHT, **how)
    assert_allclose(estimates(weighted), estimates(repeated), atol=2e-3)
    ours, theirs = (fit.model.predict(PEOPLE, horizon=10) for fit in (weighted, repeated))
    assert_allclose(ours[["f01", "time_alive"]], theirs[["f01", "time_alive"]], rtol=2e-3)
    assert_allclose(weighted.incidence["rate"], repeated.incidence["rate"], rtol=5e-3)
    means = (
        fit.model.standardize(data, "x1", levels=[0, 1], horizon=10)["f01"]
        for fit, data in ((weighted, visits), (repeated, pd.concat(repeats, ignore_index=True)))
    )
    assert_allclose(*means, rtol=2e-3)


@pytest.mark.parametrize("variant", [{}, {"frailty": True}, {"clock": "onset"}])
def test_the_weighted_derivatives_are_those_of_the_weighted_likelihood(table, variant):
    problem = simstudy.fit(table, columns=WEIGHT, **PLAIN | variant).analyses[0].problem
    (block,) = problem.blocks
    x = np.append(block.likelihood.start, np.linspace(-0.3, 0.3, 6))
    x[block.theta.stop - 1] += 0.3
    point, steps = block.at(x), 1e-6 * np.eye(len(x))
    pairs = [(block.at(x + step), block.at(x - step)) for step in steps]
    slopes = [(up.loglik - down.loglik) / 2e-6 for up, down in pairs]
    bends = [(down.gradient - up.gradient) / 2e-6 for up, down in pairs]
    assert_allclose(point.gradient, slopes, rtol=1e-5, atol=1e-4)
    assert_allclose(point.information(), bends, rtol=1e-4, atol=1e-3)
    assert_allclose(point.by_row().scores.sum(axis=1), point.gradient, atol=1e-8)


def test_the_scale_of_the_weights_changes_nothing(table):
    how = {"columns": WEIGHT, "exclude": ["g"], "penalty": "lasso", "baseline": "weibull"}
    first, second = (simstudy.fit(table.assign(w=table["w"] * k), **how) for k in (1e-4, 3e5))
    names = "penalized", "estimate", "se", "lower", "upper"
    assert_allclose(estimates(first, *names), estimates(second, *names), rtol=1e-5)
    assert_allclose(first.checks["p"], second.checks["p"], rtol=1e-3)


def test_equal_weights_and_clusters_of_one_are_next_to_none(table):
    plain = simstudy.fit(table, **PLAIN)
    same = simstudy.fit(table.assign(w=7, g=table.index), columns=WEIGHT | CLUSTER, **PLAIN)
    assert_allclose(estimates(same), estimates(plain), atol=1e-6)
    assert_allclose(estimates(same, "se"), estimates(plain, "se"), rtol=0.03)


def test_copies_of_a_subject_in_one_cluster_add_no_precision(table):
    once = simstudy.fit(table, columns=CLUSTER, **PLAIN)
    thrice = simstudy.fit(pd.concat([table] * 3), columns=CLUSTER, accept=["x1"], **PLAIN)
    assert_allclose(estimates(thrice, "se"), estimates(once, "se"), rtol=0.02)
    estimate, se, upper = estimates(once, "estimate", "se", "upper").T
    assert_allclose((np.log(upper) - estimate) / se, stats.t.ppf(0.975, 39), rtol=1e-3)


@given(st.lists(st.integers(1, 200), min_size=5, max_size=12))
def test_the_variance_of_a_mean_between_unequal_clusters_is_unbiased_with_its_freedom(sizes):
    sampling = Sampling(sum(sizes), clusters=np.repeat(range(len(sizes)), sizes))
    # The variance is a quadratic form in independent values, so its moments are traces.
    shares, members = np.divide(sizes, sum(sizes)), sampling.by_unit(np.eye(sum(sizes))).T
    residuals = (members - shares[:, None]) / np.sqrt(1 - shares)[:, None]
    form = residuals @ residuals.T
    assert sampling.variances(np.eye(sum(sizes)))[1].sum() == pytest.approx(sum(sizes))
    assert sampling.freedom == pytest.approx(np.trace(form) ** 2 / np.sum(form**2))


def test_one_cluster_of_most_subjects_gives_wide_intervals(table):
    lopsided = table.assign(g=np.maximum(table.index - 480, 0) % 6)
    fits = simstudy.fit(lopsided, columns=CLUSTER, **PLAIN), simstudy.fit(table, **PLAIN)
    wide, usual = (np.ptp(np.log(estimates(fit, "lower", "upper")), axis=1) for fit in fits)
    assert np.median(wide / usual) > 2
    assert np.isfinite(fits[0].model.loglik(table[:3]))


def test_a_weight_of_zero_leaves_a_subject_out(table):
    zeroed = table.assign(w=table["w"] * (table.index >= 50), x1=table["x1"].mask(table.index < 9))
    with pytest.warns(simstudy.DataWarning, match="50 rows with a weight of 0"):
        fit = simstudy.fit(zeroed, columns=WEIGHT, **PLAIN)
    assert_allclose(estimates(fit), estimates(simstudy.fit(table[50:], columns=WEIGHT, **PLAIN)))


@given(st.lists(st.integers(0, 11), min_size=30, max_size=80), st.integers(0, 99))
def test_a_split_and_a_bootstrap_sample_keep_clusters_whole(clusters, seed):
    clusters, rng = np.array(clusters), np.random.default_rng(seed)
    sampling = Sampling(len(clusters), clusters=clusters)
    first, second = sampling.dealt(2, rng)
    assert sorted([*first, *second]) == list(range(len(clusters)))
    assert not set(clusters[first]) & set(clusters[second])
    times = pd.Series(np.bincount(sampling.resampled(rng), minlength=len(clusters)))
    assert (times.groupby(clusters).nunique() == 1).all()
    assert times.groupby(clusters).first().sum() == len(set(clusters))


@pytest.mark.filterwarnings("ignore::simstudy.DataWarning")
@pytest.mark.parametrize("exposed", ["g < 5", "index < 4"])
def test_a_level_of_five_clusters_or_of_a_few_subjects_is_fitted(table, exposed):
    fit = simstudy.fit(table.assign(x2=1 * table.eval(exposed)), columns=CLUSTER, **PLAIN)
    assert fit.coefficients["covariate"].tolist() == ["x1", "x2"] * 3


def test_folds_keep_clusters_whole(table):
    folds = assign_folds(simstudy.fit(table, columns=CLUSTER, **PLAIN).sample, 5, 0)
    assert (table.assign(fold=folds).groupby("g")["fold"].nunique() == 1).all()
    assert np.ptp(np.bincount(folds)) < 15


@pytest.mark.parametrize("layout", ["wide", "visits"])
def test_copies_are_pooled_by_rubins_rules(table, visits, layout):
    stack, how = stacked(table if layout == "wide" else visits), PLAIN | {"layout": layout}
    pooled = simstudy.fit(stack, columns=COPY, **how)
    each = [simstudy.fit(copy.iloc[:, 1:], **how) for k, copy in stack.groupby(".imp") if k]
    values, errors = np.moveaxis([estimates(fit, "estimate", "se") for fit in each], 2, 0)
    total = np.mean(errors**2, axis=0) + 1.25 * values.var(axis=0, ddof=1)
    assert_allclose(estimates(pooled)[:, 0], values.mean(axis=0), atol=1e-4)
    assert_allclose(estimates(pooled, "se")[:, 0], total**0.5, rtol=2e-3)
    risks = pd.concat(fit.model.predict(PEOPLE, horizon=10) for fit in each).groupby("row")["f01"]
    predicted = pooled.model.predict(PEOPLE, horizon=10)
    assert_allclose(predicted["f01"], risks.mean(), rtol=5e-3)
    assert predicted["f01_fmi"].between(0.001, 0.9).all()
    missing = pooled.description.set_index("Characteristic")["Missing"]
    assert (len(pooled.sample), missing["x1"], missing["x2"]) == (500, "167", "0")


def test_a_complete_copy_0_is_one_of_the_copies(table):
    stack = stacked(table).query("`.imp` > 0")
    fit = simstudy.fit(stack.assign(**{".imp": stack[".imp"] - 1}), columns=COPY, **PLAIN)
    assert_allclose(estimates(fit), estimates(simstudy.fit(stack, columns=COPY, **PLAIN)))
    assert fit.description.set_index("Characteristic").loc["x1", "Missing"] == ""
    with pytest.raises(InputError, match="predict takes a row a subject"):
        fit.model.predict(stack, horizon=5)
    with pytest.raises(InputError, match="looks like the numbers of imputed copies"):
        model = simstudy.fit(table, **PLAIN).model
        model.standardize(stack[[".imp", "x1", "x2"]], "x1", levels=[0, 1], horizon=5)


def test_identical_copies_give_the_fit_of_one(table):
    how = {"penalty": "lasso", "baseline": "weibull", "exclude": ["w", "g"]}
    pooled = simstudy.fit(stacked(table, noise=0), columns=COPY, **how)
    names = "estimate", "se", "lower", "upper"
    assert_allclose(estimates(pooled, *names), estimates(simstudy.fit(table, **how), *names), 0.02)


@pytest.mark.parametrize("intervals", ["conditional", "split"])
def test_all_three_combine_and_are_saved_as_one_model(table, tmp_path, intervals):
    stack, columns = stacked(table, 3), WEIGHT | CLUSTER | COPY
    fit = simstudy.fit(
        stack, columns=columns, penalty="lasso", intervals=intervals, phm=True, window=3
    )
    simstudy.write_report(fit, tmp_path, simstudy.bootstrap(fit, 4))
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("effective sample size", "40, from g", "Rubin"))
    saved = simstudy.load_model(tmp_path)
    pd.testing.assert_frame_equal(*(m.predict(table[:3], horizon=9) for m in (saved, fit.model)))
    means = saved.standardize(stack, "x1", levels=[0, 1], horizon=9)
    assert means.eval("f01_lower < f01 < f01_upper and 0 < f01_fmi < 1").all()


def test_validation_counts_a_weight_as_so_many_subjects(table):
    model = simstudy.fit(table[::2], **PLAIN).model
    table = table[1::2]
    weighted = simstudy.validate(model, table, horizon=10, columns=WEIGHT)
    repeated = table.loc[table.index.repeat(table["w"])].reset_index(drop=True)
    plain = simstudy.validate(model, repeated, horizon=10, accept=["x1"])
    assert_allclose(weighted["estimate"][:3], plain["estimate"][:3], rtol=0.02)
    assert weighted.eval("upper - lower")[0] > 1.2 * plain.eval("upper - lower")[0]


def test_cross_validation_takes_all_three(table):
    fit = simstudy.fit(stacked(table, 2), columns=WEIGHT | CLUSTER | COPY, **PLAIN)
    measures = simstudy.validate(fit, horizon=10, folds=3)
    assert measures.eval("lower < estimate < upper").all() and measures.attrs["subjects"] == 500


@pytest.mark.parametrize(
    ("change", "columns", "message"),
    [
        (lambda t: t.assign(w=t["w"].mask(t.index == 3, -1)), WEIGHT, "'w'.*is no weight"),
        (lambda t: t.assign(w=t["w"].mask(t.index == 3)), WEIGHT, "'w'"),
        (lambda t: t.assign(w=0), WEIGHT, "Every weight"),
        (lambda t: t.assign(g=t["g"] % 3), CLUSTER, "3 clusters.*covariate instead"),
        (lambda t: t.eval("x1 = abs(x1)"), {"weight": "x1"}, r"'x1' is columns\.weight"),
        (lambda t: t, {"cluster": "family"}, r"family.*columns\.cluster"),
        (lambda t: stacked(t, 1), COPY, "needs 2 to"),
        (lambda t: stacked(t)[:-1], COPY, "499 in copy 4"),
        (lambda t: stacked(t).eval("time = time + `.imp`"), COPY, "outcome"),
        (lambda t: stacked(t).eval("x2 = (`.imp` > 1) * (x2 > 2)"), COPY, "'x2' varies in only"),
        (lambda t: t.assign(x2=1 * (t["g"] < 4)), CLUSTER, "'x2' has a level in only 4 of the"),
        (stacked, {}, r"columns\.imputation=\.imp"),
        (lambda t: t.rename(columns={"w": "sampling_weight"}), {}, r"columns\.weight=sampling_w"),
        (lambda t: t.rename(columns={"g": "family_id"}), {}, r"columns\.cluster=family_id"),
    ],
)
def test_what_cannot_be_right_is_refused(table, change, columns, message):
    with pytest.raises(InputError, match=message):
        simstudy.fit(change(table), columns=columns, **PLAIN)


def test_what_would_ignore_the_sampling_is_refused_by_name(table, visits):
    with pytest.raises(InputError, match=r"columns\.weight does not apply to method=averaged"):
        simstudy.fit(table, columns=WEIGHT, method="averaged_idm_ict")
    with pytest.raises(InputError, match=r"columns\.cluster needs variance=robust"):
        simstudy.fit(table, columns=CLUSTER, variance="model", **PLAIN)
    with pytest.raises(InputError, match="'w' differs between the rows of"):
        simstudy.fit(visits.assign(w=visits["time"] + 1), layout="visits", columns=WEIGHT, **PLAIN)
    fit = simstudy.fit(table, columns=WEIGHT, **PLAIN)
    with pytest.raises(InputError, match=r"columns\.weight, so its likelihood gives no test"):
        simstudy.compare(fit, fit)


@pytest.mark.filterwarnings("ignore:.*looks like an identifier")
def test_a_stack_is_read_as_mice_writes_it():
    """Simulated subjects, from write.csv(complete(imputed, "long", include = TRUE))."""
    fit = simstudy.fit(DATA / "mice.csv", columns=COPY, penalty="none", baseline="weibull")
    assert [covariate.name for covariate in fit.sample.covariates] == ["x1", "x2", "smoker"]
    assert (len(fit.sample), len(fit.sample.copies)) == (250, 2)
    assert fit.sample.lacking["x1"] == fit.sample.lacking["smoker"] == 50


def test_a_version_5_file_predicts_as_a_new_fit_does():
    table = pd.read_csv(DATA / "mice.csv", index_col=0)
    table = table.assign(g=table[".id"] % 25, w=1 + table[".id"] % 3)
    with pytest.warns(simstudy.DataWarning, match="The checks found"):
        fit = simstudy.fit(table, columns=WEIGHT | CLUSTER | COPY, **PLAIN | {"covariates": ["x1"]})
    models = fit.model, simstudy.load_model(DATA / "model_v5.json")
    assert_allclose(*(model.predict(PEOPLE, horizon=10) for model in models), atol=1e-3)


# With exact onsets and constant intensities, each transition is a Poisson regression.
POISSON = """
d <- read.csv("stdin"); end <- ifelse(d$ill == 1, d$right, d$time)
parts <- list(transform(d, y = ill, t = end), transform(d, y = dead * (1 - ill), t = end),
              subset(transform(d, y = dead, t = time - end), ill == 1))
f <- y ~ x1 + x2 + offset(log(t))
""".replace('"stdin"', 'file("stdin")')
CONSTANT = PLAIN | {"baseline": "piecewise", "knots": 2}


def from_r(table, code):
    script = POISSON + f"write.csv(do.call(rbind, lapply(parts, function(p) {{{code}}})))"
    ran = subprocess.run(
        ["Rscript", "-e", script], input=table.to_csv(), text=True, capture_output=True, check=False
    )
    if "there is no package" in ran.stderr:
        pytest.skip("needs survey and mice")
    return pd.read_csv(io.StringIO(ran.stdout))


@pytest.fixture
def exact(simulated):
    table = simulated.true.to_frame().drop(columns="entry").join(simulated.to_frame()[["x1", "x2"]])
    return with_design(table, np.arange(500))


@needs_r
@pytest.mark.parametrize(("columns", "ids"), [(WEIGHT, "1"), (WEIGHT | CLUSTER, "g")])
def test_it_agrees_with_survey(exact, columns, ids):
    design = f"survey::svydesign(~{ids}, weights = ~w, data = p)"
    theirs = from_r(exact, f"coef(summary(survey::svyglm(f, {design}, NULL, poisson)))[-1, ]")
    fit = simstudy.fit(exact, columns=columns, **CONSTANT)
    assert_allclose(fit.coefficients["estimate"], theirs["Estimate"], atol=1e-5)
    problem = fit.analyses[0].problem
    estimate, sampling = refit(problem), problem.cohort.sampling
    influences = estimate.covariance @ subject_scores(estimate, problem)
    plain = sampling.variances(influences)[1][estimate.n_theta :] ** 0.5
    assert_allclose(plain, theirs["Std. Error"], rtol=0.003)
    # Ours are wider, as they allow for each unit's leverage.
    assert (fit.coefficients["se"] / plain).between(1, 1.2).all()


@needs_r
def test_it_agrees_with_mice(exact):
    stack = stacked(exact)
    fits = "lapply(split(p, p$.imp)[-1], function(copy) glm(f, poisson, copy))"
    theirs = from_r(stack, f"mice::pool({fits}, dfcom = 1e9)$pooled[-1, ]")
    ours = simstudy.fit(stack, columns=COPY, variance="model", **CONSTANT).coefficients
    assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-5)
    assert_allclose(ours["se"], theirs["t"] ** 0.5, rtol=1e-4)
    assert_allclose(ours["fmi"], theirs["fmi"], atol=1e-3)
    p = 2 * stats.t.sf(theirs["estimate"].abs() / theirs["t"] ** 0.5, theirs["df"])
    assert_allclose(ours["p"], p, rtol=0.01)
