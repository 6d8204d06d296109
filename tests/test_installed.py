"""The package as users get it: built into a wheel, and run outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

import pilearn_gym

ROOT = Path(__file__).parents[1]

LEARN = """
import json, sys
import pilearn_gym
from pilearn_gym.agents.empirical.counts import _add_batch

pilearn_gym.PiLearningAgent().learn("pilearn/Forest-v0", 100)
heavy = {"torch", "matplotlib", "stable_baselines3", "dask"} & sys.modules.keys()
print(json.dumps([pilearn_gym.__file__, sorted(heavy), len(_add_batch.stats.cache_hits)]))
"""

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    no_caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "pilearn_gym", source / "pilearn_gym", ignore=no_caches)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    install = "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation", "--no-index"
    subprocess.check_call([sys.executable, *install, "--target", site, source])
    return site


def python(site, *arguments):
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.check_output([sys.executable, *arguments], cwd=site.parent, env=environment)
    return json.loads(output)


def test_the_command_learns_taxi_and_its_compiled_loop_is_cached(site):
    result = python(site, site / "bin" / "pilearn", "learn", "Taxi", "--seed", "0", "--json")
    assert (result["access"], result["gap"] < 0.001) == ("table", True)
    assert (site / "pilearn_gym" / "py.typed").exists()
    assert python(site, "-c", LEARN) == [str(site / "pilearn_gym" / "__init__.py"), [], 1]


def test_the_oldest_requirements_are_the_declared_floors(site):
    (package,) = metadata.distributions(name="pilearn-gym", path=[str(site)])
    lines = (ROOT / "requirements" / "oldest.txt").read_text().splitlines()
    pins = _versions(line for line in lines if "==" in line)
    floors = _versions(package.requires)
    del floors["stable-baselines3"]  # it needs torch
    assert pins == floors
    assert package.version == pilearn_gym.__version__


def test_the_commands_run_without_the_compiler():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    for line, optimum in {
        "learn Forest --samples 3000 --seed 0": 3.24,
        "solve FrozenLake-v1 --gamma 1": 14 / 17,
    }.items():
        command = [sys.executable, "-m", "pilearn_gym", *line.split(), "--json"]
        found = json.loads(subprocess.check_output(command, cwd=ROOT, env=environment))
        assert found["value"] == pytest.approx(optimum)


def _versions(lines):
    return {
        each.name: Version(next(iter(each.specifier)).version) for each in map(Requirement, lines)
    }
