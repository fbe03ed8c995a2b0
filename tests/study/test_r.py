import io
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from simstudy.cli.main import main
from simstudy.errors import InputError, UnhashedFileError
from simstudy.methods.built_in import RegCox
from simstudy.methods.contract import ContractError
from simstudy.model.refit import refit
from simstudy.study.cells import MethodSpec
from simstudy.study.r import to_r
from simstudy.study.replicate import Replicate
from tests.study.support import (
    HERE,
    cells_of,
    fits_of,
    has_ended,
    replay,
    run,
    unlucky_replicates,
    wait_until,
)

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


def in_r(function, name=None, folder=HERE / "r", **settings):
    return MethodSpec(name or function, f"toys.R:{function}", settings, folder=folder)


def fitted(method, **sizes):
    (cell,) = cells_of(method, **sizes)
    replicate, built = Replicate(cell.design, 1), method.build()
    return replicate, built(replicate.sample(cell, built))


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(HERE / "r", tmp_path / "my méthode"))


@needs_r
@pytest.mark.slow
def test_data_settings_and_results_cross_unchanged():
    text = 'é \\ "; quit() #\n😀'
    method = in_r("echo", number=0.1 + 0.2, text=text, mixed=[1, "a"], nested={"b": 2}, none=None)
    replicate, result = fitted(method)
    train, test = replicate.train, replicate.test
    assert np.array_equal(result.estimates["0->1"], train.covariates[1])  # though R reversed them
    effects = np.abs(replicate.design.effects["0->2"])
    assert np.array_equal(result.standard_errors["0->1"], [np.nan, *effects[1:]], equal_nan=True)
    total = train.true.ill.sum() + train.observed.left @ train.observed.dead
    assert result.lambdas == pytest.approx({"0->1": total, "0->2": 27})
    assert (result.mix, result.converged) == (0.1 + 0.2, False)
    assert result.message == f"{text}; list; 2; TRUE"
    expected = test.true.left * (test.covariates[:, 2] > 0) / 18
    assert np.array_equal(result.predict(test.covariates, test.true.left), expected)


@given(st.text())
def test_no_text_can_end_its_quotes(text):
    code = to_r(text, io.BytesIO())
    assert code.isascii()
    assert code.count('"') == 2
    assert code.count("\\") == code.count("\\U{")


@needs_r
@pytest.mark.slow
def test_r_stays_alive_and_a_fit_harms_only_itself(tmp_path):
    moods = ("calm", "angry", "worried", "busy", "gone", "stuck")
    cells = cells_of(*(in_r("careless", mood, mood=mood) for mood in moods), seed=2)
    unlucky = unlucky_replicates(cells[0], 3)
    assert 0 < len(unlucky) < 3
    results = run(cells[:4], 3, tmp_path)
    assert results.fits.query("status == 'ok'")["message"].nunique() == 1  # R's process id
    run(cells[4:5], 3, tmp_path)
    results = run(cells[5:], 3, tmp_path, timeout=3)

    by_mood = {cell.method.name: fits_of(results, cell).set_index("replicate") for cell in cells}
    hit = {mood: fits.loc[unlucky] for mood, fits in by_mood.items()}
    assert set(hit["angry"]["message"]) == {"RError: no luck"}
    assert set(hit["worried"]["warnings"]) == {'RWarning: 100% "unsure"'}
    assert hit["busy"]["cpu_seconds"].min() > 0.29 > by_mood["calm"]["cpu_seconds"].max()
    assert hit["gone"]["message"].str.contains("R ended with status 3").all()
    assert hit["stuck"]["message"].str.contains("timeout=3").all()
    assert all((fits.drop(unlucky)["status"] == "ok").all() for fits in by_mood.values())

    # The count of calls, an option and the folder are as a first fit finds them.
    seen = results.coefficients.groupby("covariate")["estimate"]
    assert [set(seen.get_group(j)) for j in (2, 3, 4)] == [{1}, {7}, {1}]
    stored = results.coefficients.query("cell == @cells[0].id and covariate == 1")["estimate"]
    assert list(stored) == [replay(cells[0], r)["estimate"][0] for r in (1, 2, 3)]
    assert stored.nunique() == 3
    pids = results.fits.query("status == 'ok'")["message"].astype(int)
    wait_until(lambda: all(map(has_ended, pids)))


@needs_r
@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="there is no watchdog on Windows")
def test_a_busy_r_ends_with_a_killed_python(folder):
    (folder / "toys.R").write_text("cat(Sys.getpid(), '\\n'); repeat NULL")
    code = (
        "from pathlib import Path; from simstudy.study import r; "
        f"r.session_for(r.find_script('toys.R', Path({str(folder)!r}))).signature('f')"
    )
    with subprocess.Popen([sys.executable, "-uc", code], stdout=subprocess.PIPE) as python:
        pid = int(python.stdout.readline())
        python.kill()
    wait_until(lambda: has_ended(pid))


@needs_r
@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "fault"),
    [
        ("3", "named list, and not this numeric"),
        ("list(selected = list())", "needs selected"),
        ("result(data, predict = 1)", "predict should be a function"),
        ("result(data, se = 1)", "'se', which is none of"),
        ("result(data, selected = TRUE)", "list by transition"),
        ("result(data, estimates = list('0->1' = 'x1'))", "numeric or logical vector"),
        ("result(data, selected = list('0->1' = rep(NA, 50)))", "True or False"),
        ("result(data, converged = NA)", "one value"),
        ("result(data, estimates = list('0->1' = rep(-Inf, 50)))", "infinite"),
        ("result(data, predict = function(...) NULL)", "what predict gives"),
    ],
)
def test_a_wrong_result_is_named(code, fault):
    with pytest.raises(ContractError, match=fault):
        replay(cells_of(in_r("returns", code=code))[0], 1)


@needs_r
@pytest.mark.slow
def test_wrong_names_are_refused_at_loading(folder):
    with pytest.raises(InputError, match="modo is not a setting; careless takes mood"):
        in_r("careless", modo=1).build()
    with pytest.raises(InputError, match="defines no function absent"):
        in_r("absent").build()
    (folder / "toys.R").write_text("f <- function(data) {\n  1 +* 2\n}")
    with pytest.raises(InputError, match=r"toys.R:2:\d+: unexpected '\*'"):
        in_r("f", folder=folder).build()


def test_a_target_needs_a_script_and_a_function():
    with pytest.raises(InputError, match=r"no R script absent\.R"):
        MethodSpec("m", "absent.R:f")
    with pytest.raises(InputError, match="name its function too"):
        MethodSpec("m", "toys.R", folder=HERE / "r")


def test_without_r_nothing_is_fitted_or_written(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match=r"method\.careless: .* Rscript is not on the PATH"):
        run(cells_of(in_r("careless")), 1, tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_the_id_follows_what_is_sourced_and_nothing_else(folder):
    def digest():
        return in_r("echo", folder=folder).plugin.digest

    helper, original = folder / "lib" / "constant.R", in_r("echo").plugin.digest
    (folder / "commented-out.R").write_text("1")
    helper.write_bytes(helper.read_bytes().replace(b"\n", b"\r\n"))
    assert digest() == original
    (folder.parent / "far.R").write_text("1")
    helper.write_text("source(file = file.path('..', 'far.R'), local = TRUE)")
    nested = digest()
    (folder.parent / "far.R").write_text("2")
    assert len({original, nested, digest()}) == 3


@needs_r
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:cannot open")
def test_r_runs_what_was_hashed_and_reads_nothing_else(folder):
    (folder / "mix.txt").write_text("0.5\n")
    script = folder / "toys.R"
    script.write_bytes(f"# déjà\n{script.read_text()}".replace("\n", "\r\n").encode("utf-8-sig"))
    for name in ("mix.txt", str(folder / "mix.txt")):
        method = MethodSpec("m", "toys.R:reads", {"name": name}, folder=folder)
        with pytest.raises(UnhashedFileError, match=r"reads mix\.txt.*data_files"):
            fitted(method)
    declared = MethodSpec(
        "m", "toys.R:reads", {"name": "mix.txt"}, folder=folder, data_files=["mix.txt"]
    )
    shutil.rmtree(folder)  # as on a worker that shares no disk
    assert fitted(declared)[1].mix == 0.5


@needs_r
@pytest.mark.slow
def test_check_and_replay_show_the_line_in_r(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    Path("mine.yaml").write_text("_target_: toys.R:returns\ncode: fail()\n")
    run(cells_of(in_r("returns", folder=folder, code="fail()")), 1, folder / "study")
    for command in (["check", "methods=mine.yaml"], ["replay", "output=study"]):
        assert main(command) == 1
        assert 'constant.R, line 2: stop("no luck")' in "".join(capsys.readouterr())


@needs_r
@pytest.mark.slow
def test_the_glmnet_lasso_finds_the_effects_and_refits_as_reg_cox():
    if not subprocess.check_output(["Rscript", "-e", "cat(system.file(package = 'glmnet'))"]):
        pytest.skip("glmnet is not installed")
    method = MethodSpec("r_lasso", "r_lasso.R:cause_specific_lasso", folder=EXPERIMENTS)
    replicate, result = fitted(method, n_train=600)
    selected = [result.selected[name] == 1 for name in ("0->1", "0->2")]
    acts = replicate.design.effects["0->1"] != 0
    assert selected[0][acts].mean() > 0.8 > 0.3 > selected[0][~acts].mean()

    cox, (cell,) = RegCox(), cells_of(method, n_train=600)
    problem = cox.problem(replicate.sample(cell, cox))
    ours = refit(problem, selected)
    assert np.allclose(list(result.estimates.values()), ours.coefficients, atol=1e-4)
    errors = np.nan_to_num(ours.standard_errors)
    assert np.allclose(list(result.standard_errors.values()), errors, atol=1e-4)
    test = replicate.test.covariates, replicate.test.true.left
    assert np.allclose(result.predict(*test), cox.predictor(problem, ours)(*test), atol=1e-4)
