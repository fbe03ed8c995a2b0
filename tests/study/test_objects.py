"""A user's baseline, and an object as a method's setting."""

import shutil

import pytest

import simstudy
from simstudy.config.cohort import read_fit
from simstudy.config.study import read_study
from simstudy.errors import InputError
from simstudy.study.debugging import Replayer
from simstudy.study.manifest import record_run
from simstudy.study.results import load_results
from tests.study.parts import Scaled, Steps, show
from tests.study.support import HERE, replay

SMALL = {"scenario": "B", "covariates": "independent", "n_train": 40, "n_test": 10}
TYPED = [f"{key}={value}" for key, value in SMALL.items()]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The user's files are in code/, which is not the working directory."""
    monkeypatch.chdir(tmp_path)
    (code := tmp_path / "code").mkdir()
    shutil.copy(HERE / "parts.py", code / "mine.py")
    (code / "steps.yaml").write_text("_target_: mine.Steps\nmiddle: 4\n")
    (code / "scaled.yaml").write_text("_target_: mine.Scaled\nscale: 0.5\n")
    (code / "show.yaml").write_text("_target_: mine.show\npenalty: {_target_: mine.Scaled}\n")
    return code


def shown(cell):
    return replay(cell, 1)["estimate"].item()


def recorded(cells, output):
    (output / "store").mkdir(parents=True)
    record_run(output, cells, 1)
    return load_results(output)


def settings_of(*lines):
    (cell,) = read_study([*TYPED, "methods=[reg_idm_ict]", *lines]).cells
    return cell.method.settings


def test_files_give_objects_that_a_sweep_names_and_a_replay_finds(folder, tmp_path):
    lines = ["methods=[code/show.yaml]", "baseline=code/steps.yaml", "baseline.middle=4,6"]
    cells = read_study([*TYPED, *lines, "method.show.penalty.scale=0.25,0.5"]).cells
    assert sorted(map(shown, cells)) == [4.25, 4.5, 6.25, 6.5]
    results = recorded(cells, tmp_path / "out")
    assert results.swept == ["baseline.middle", "method.show.penalty.scale"]
    assert str(tmp_path) not in (tmp_path / "out/store/manifest.json").read_text()
    again = Replayer(tmp_path / "out").cell(cells[3].id)
    assert (again.id, shown(again)) == (cells[3].id, 6.5)


@pytest.mark.slow
def test_an_edit_to_an_objects_code_changes_only_the_ids_that_use_it(folder):
    lines = ["methods=[reg_idm_ict]", "baseline=mspline,code/steps.yaml"]
    lines += ["method.reg_idm_ict.penalty=elastic_net,code/scaled.yaml"]
    before = [cell.id for cell in read_study([*TYPED, *lines]).cells]
    (folder / "mine.py").write_text((folder / "mine.py").read_text() + "\nEDITED = True\n")
    after = [cell.id for cell in read_study([*TYPED, *lines]).cells]
    (plain,) = read_study([*TYPED, "methods=[reg_idm_ict]"]).cells
    assert len(set(before)) == 4
    assert set(before) & set(after) == {plain.id}


def test_python_objects_are_swept_and_replayed(tmp_path):
    swept = {"baseline": ["piecewise", Steps, Steps(3)], "method.show.penalty": Scaled(0.5)}
    cells = read_study(SMALL | swept | {"methods": [show]}).cells
    assert list(map(shown, cells)) == [9.5, 9.5, 3.5]
    assert sorted(recorded(cells, tmp_path).cells["baseline"]) == ["Steps", "Steps", "piecewise"]
    with pytest.raises(InputError, match="was a Scaled of a notebook"):
        Replayer(tmp_path, code={"show": show}).cell(cells[2].id)
    code = {"show": show, "Steps": Steps(3), "Scaled": Scaled(0.5)}
    assert Replayer(tmp_path, code=code).cell(cells[2].id).id == cells[2].id


def test_objects_that_print_alike_are_two_cells(tmp_path):
    first, second = Scaled(), Scaled()
    second._hidden = 1
    cells = read_study(SMALL | {"methods": [show], "method.show.penalty": [first, second]})
    assert recorded(cells.cells, tmp_path).swept == ["method.show.penalty._source_"]


@pytest.mark.parametrize(
    "lines",
    [
        ["penalty=lasso", "factors={x1:2}"],
        ["penalty.factors.x1=2", "penalty=lasso"],
        ["penalty.name=lasso", "penalty.factors={x1:2}"],
        ["penalty={name:lasso,factors:{x1:2}}"],
    ],
)
def test_penalty_factors_reach_the_estimator_as_factors(lines):
    expected = settings_of() | {"penalty": "lasso", "factors": {"x1": 2}}
    assert settings_of(*(f"method.reg_idm_ict.{line}" for line in lines)) == expected


def test_an_object_on_the_command_line_and_for_a_fit(folder, monkeypatch):
    assert read_fit(["data=x", "penalty=code/scaled.yaml"])[2]["penalty"]["name"].scale == 0.5
    monkeypatch.chdir(folder)
    line = "method.reg_idm_ict.penalty={_target_: mine.Scaled, scale: 0.1, factors: {x1: 2}}"
    settings = settings_of(line)
    assert (settings["penalty"]["scale"], settings["factors"]) == (0.1, {"x1": 2})
    (folder / "wrong.yaml").write_text("_target_: mine.Scaled\nsize: 1\n")
    with pytest.raises(InputError, match=r"penalty: .*'size'; mine.Scaled takes scale"):
        read_fit(["data=x", "penalty=wrong.yaml"])


@pytest.mark.parametrize(
    ("key", "value", "count"),
    [
        ("method.reg_idm_ict.unpenalized", ["x1", "x2"], 1),
        ("method.reg_idm_ict.unpenalized.on01", ["x1", "x2"], 1),
        ("method.reg_idm_ict.unpenalized", [["x1"], ["x2"]], 2),
        ("method.reg_idm_ict.varying.cuts", [3, 7], 1),
        ("method.reg_idm_ict.factors", [{"x1": 2}, {"x1": 3}], 2),
        ("method.reg_idm_ict.factors.x1", [2, 3], 2),
        ("method.show.factors", [2, 3], 2),
    ],
)
def test_which_lists_are_one_value(key, value, count):
    methods = [show] if "show" in key else ["reg_idm_ict"]
    assert len(read_study(SMALL | {"methods": methods, key: value}).cells) == count


@pytest.mark.slow
def test_objects_travel_to_workers_and_resume(tmp_path, capsys):
    asked = SMALL | {"methods": [show], "replicates": 1, "n_jobs": 1, "output": tmp_path}
    with pytest.raises(InputError, match="baseline: Scaled should be a Baseline"):
        simstudy.run(**asked, baseline=Scaled())
    for _ in range(2):
        swept = {"method.show.penalty": [Scaled(0.25), Scaled(0.5)]}
        study = simstudy.run(**asked, baseline=Steps(3), settings=swept)
    assert study.results.coefficients["estimate"].tolist() == [3.25, 3.5]
    assert capsys.readouterr().err.endswith("Every fit is already stored.\n")


@pytest.mark.parametrize("key", ["covariates", "unpenalized", "penalty.factors"])
def test_a_covariate_that_the_data_lack_stops_the_study_before_any_fit(key, tmp_path):
    settings = {f"method.reg_phm.{key}": {"age": 2} if "factors" in key else ["x1", "age"]}
    with pytest.raises(InputError, match=r"method\.reg_phm: .* no covariate 'age'"):
        simstudy.run(**SMALL, methods=["reg_phm"], settings=settings, output=tmp_path)


@pytest.mark.slow
def test_a_users_penalty_is_fitted_and_the_study_s_grid_is_no_obstacle(tmp_path, capfd):
    own = {"penalty": ["lasso", Scaled()], "lambdas": 3}
    asked = SMALL | {"n_train": 200, "replicates": 2, "n_jobs": 1, "output": tmp_path}
    study = simstudy.run(**asked, methods=["reg_phm"], grid=[1, 9], method={"reg_phm": own})
    assert "grid" not in capfd.readouterr().err
    fits = study.results.fits
    assert fits["warnings"].tolist() == [""] * 4
    assert fits["msep"][:2].tolist() == pytest.approx(fits["msep"][2:].tolist(), rel=1e-3)
