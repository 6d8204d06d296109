"""The package as users get it: built into a wheel, and run outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

LEARN = """
import json, sys
import pilearn_gym
from pilearn_gym.agents.learner import run_compiled

pilearn_gym.PiLearningAgent().learn("pilearn/Forest-v0", 100)
heavy = {"torch", "matplotlib", "stable_baselines3", "dask"} & sys.modules.keys()
print(json.dumps([pilearn_gym.__file__, sorted(heavy), len(run_compiled.stats.cache_hits)]))
"""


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
    result = python(site, site / "bin" / "pilearn", "learn", "Taxi-v4", "--seed", "0", "--json")
    assert (result["access"], result["gap"] < 0.001) == ("table", True)
    assert (site / "pilearn_gym" / "py.typed").exists()
    assert python(site, "-c", LEARN) == [str(site / "pilearn_gym" / "__init__.py"), [], 1]

    # The loop is in another file, so Numba alone would go on with the old update rule.
    with (site / "pilearn_gym" / "agents" / "practical" / "learner.py").open("a") as file:
        file.write("H_STEP = 0.4\n")
    assert python(site, "-c", LEARN)[2] == 0
