"""The three lists of dependencies, and the version, agree."""

import tomllib
from pathlib import Path

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import ovb

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PINS = (ROOT / "requirements.txt").read_text().splitlines()


def test_the_pins_satisfy_the_project():
    pinned = {pin.name: next(iter(pin.specifier)).version for pin in map(Requirement, PINS)}
    extras = [needs for name, needs in PROJECT["optional-dependencies"].items() if name != "peers"]
    for need in map(Requirement, sum(extras, PROJECT["dependencies"])):
        assert need.name == "ovb" or pinned[canonicalize_name(need.name)] in need.specifier


def test_the_conda_environment_installs_the_pins():
    *listed, rest, itself = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"][-1]["pip"]
    assert (rest, itself) == ("-r requirements.txt", "-e .")
    assert set(listed) <= set(PINS)


def test_the_pins_name_no_address():
    assert not [pin for pin in map(Requirement, PINS) if pin.url]


def test_what_users_install_has_a_lower_bound():
    extras = [
        needs for name, needs in PROJECT["optional-dependencies"].items() if name not in ("peers", "dev")
    ]
    for need in map(Requirement, sum(extras, PROJECT["dependencies"])):
        assert need.name == "ovb" or any(part.operator == ">=" for part in need.specifier)


def test_one_version():
    assert (
        ovb.__version__
        == PROJECT["version"]
        == yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    )
