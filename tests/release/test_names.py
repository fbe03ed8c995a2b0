"""Ids do not depend on where simstudy's code lives, nor on fields that it gains."""

import dataclasses
import inspect
import pkgutil
import sys
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest
from pydantic import create_model

import simstudy
from simstudy.plugins.in_memory import Fingerprint
from simstudy.released import HASHED, TARGETS, hashed_name, load_target, stored_target
from simstudy.settings import CONF, read_conf
from simstudy.study.cells import MethodSpec
from simstudy.study.estimands import GIVEN
from tests.study.support import builtin

DATA = Path(__file__).parent / "data"


@cache
def definitions():
    """Every class and function of the package, by name."""
    by_name = {}
    for module in pkgutil.walk_packages(simstudy.__path__, "simstudy."):
        if not module.name.endswith(("__main__", "cluster")):
            for name, value in vars(import_module(module.name)).items():
                is_code = inspect.isclass(value) or inspect.isfunction(value)
                if is_code and value.__module__ == module.name:
                    by_name.setdefault(name, []).append(value)
    return by_name


def field_names(cls):
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "model_fields", ()))


def test_every_public_name_has_an_entry():
    assert set(simstudy.__all__) - HASHED.keys() == set()


def test_every_entry_names_something():
    assert HASHED.keys() - definitions().keys() == set()


def test_all_that_a_model_holds_has_an_entry():
    walk = Fingerprint(simstudy.load_model(DATA / "extending" / "model.json"))
    classes = {type(value) for value, _ in walk._done.values()}
    ours = {cls.__name__ for cls in classes if cls.__module__.startswith("simstudy.")}
    assert "Model" in ours
    assert ours - HASHED.keys() == set()


def test_a_class_keeps_the_fields_that_ids_hash():
    """What a fit, a study or a plan holds is a result, which a method has no use for."""
    for name in HASHED.keys() - {"Fit", "Study", "StudyPlan"}:
        if listed := HASHED[name].split()[1:]:
            (cls,) = definitions()[name]
            assert [field for field in field_names(cls) if field in listed] == listed, name


@pytest.mark.parametrize("name", simstudy.__all__)
def test_a_public_name_hashes_alike_from_any_module(name, monkeypatch):
    value = getattr(simstudy, name)
    before = Fingerprint(value).digest
    monkeypatch.setitem(sys.modules, "simstudy.elsewhere", sys.modules[value.__module__])
    monkeypatch.setattr(value, "__module__", "simstudy.elsewhere")
    assert Fingerprint(value).digest == before


def test_an_unlisted_name_does_not_hash_its_module():
    assert hashed_name(MethodSpec) == ["simstudy", "MethodSpec"]


def test_a_field_that_a_dataclass_gains_counts_only_when_it_is_set():
    def columns(*added):
        fields = [("ill", str, "ill"), *added]
        cls = dataclasses.make_dataclass("Columns", fields, frozen=True)
        cls.__module__ = simstudy.Columns.__module__
        return cls

    before, gained = Fingerprint(columns()()).digest, columns(("weight", str, None))
    assert Fingerprint(gained()).digest == before
    assert Fingerprint(gained(weight="w")).digest != before


def test_a_field_that_a_group_of_settings_gains_counts_only_when_it_is_set():
    def codes(**added):
        return create_model("Codes", __module__="simstudy.settings", ill=(int, 1), **added)

    before, gained = Fingerprint(codes()()).digest, codes(lost=(int, 9))
    assert Fingerprint(gained()).digest == before
    assert Fingerprint(gained(lost=8)).digest != before


def test_every_built_in_target_is_in_the_table():
    files = [file for kind in ("method", "measure", "estimand") for file in CONF.glob(f"{kind}/*")]
    targets = {read_conf(f"{file.parent.name}/{file.stem}").get("_target_") for file in files}
    assert {stored_target(target) for target in targets - {None}} | {GIVEN} == TARGETS.keys()
    assert all(load_target(target).__name__ == target.rpartition(".")[2] for target in TARGETS)


def test_a_copy_of_a_released_yaml_file_is_the_built_in_method():
    method = builtin("reg_cox")
    copied = builtin("reg_cox", _target_="simstudy.estimators.methods.RegCox")
    assert copied.identity == method.identity
    assert copied.identity["target"] == "simstudy.study.methods.RegCox"
    assert copied.build() == method.build()
