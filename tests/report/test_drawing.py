"""Drawing figures on several cores."""

import os

import pytest

from simstudy.report import drawing
from simstudy.report.drawing import Sketch, drawing_all, new_figure


def line():
    figure = new_figure(1, 1)
    figure.subplots().plot([0, 1])
    return figure


def saved(folder, draw):
    with drawing_all([Sketch(f"f{k}", draw, "") for k in range(3)], folder) as svgs:
        pass
    assert list(svgs) == ["f0", "f1", "f2"]
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_files_are_the_same_on_one_core_and_if_a_helper_dies(tmp_path, monkeypatch):
    def only_here(pid=os.getpid()):  # noqa: B008
        return line() if os.getpid() == pid else os._exit(1)

    monkeypatch.setattr(drawing, "usable_cores", lambda: 3)
    several, alone = saved(tmp_path / "several", line), saved(tmp_path / "dying", only_here)
    monkeypatch.setattr(drawing, "usable_cores", lambda: 1)
    assert len(several) == 6 and several == alone == saved(tmp_path / "one", line)


def test_an_error_in_any_figure_is_raised(tmp_path):
    with pytest.raises(ZeroDivisionError):
        saved(tmp_path, lambda: 1 / 0)
