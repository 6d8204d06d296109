"""No state of the compile cache costs more than a compile. Each run is a process of its own."""

import importlib
import multiprocessing
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

PACKAGE = Path(__file__).parents[1] / "pilearn_gym"

RULE = """
from typing import NamedTuple
import numpy as np

class Rule(NamedTuple):
    x: np.ndarray

    def apply(self, batch, count):
        return self.x[0] + {}
"""
LOOP = """
from pilearn_gym._compile import compiled_method, kernel
from pilearn_gym._internals import prefetch
apply = compiled_method("apply")

@kernel
def loop(rule):
    prefetch(rule.x, 0)
    return apply(rule, 0, 0)
"""

# Forked from a server in which Numba is warm, a process starts in a tenth of the time.
METHOD = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
PROCESSES = multiprocessing.get_context(METHOD)
if METHOD == "forkserver":
    PROCESSES.set_forkserver_preload(["tests.warm_numba", __name__])


def work(root, rule, full_disk, variables, pipe):
    import numba

    for name in [name for name in os.environ if "NUMBA" in name]:
        del os.environ[name]
    os.environ.update(variables)
    numba.config.reload_config()
    sys.path.insert(0, str(root))
    sys.dont_write_bytecode = True
    if full_disk:
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
    loop = importlib.import_module("pilearn_gym.loop").loop
    answer = loop(importlib.import_module(rule).Rule(np.ones(1, int)))
    pipe.send([answer, len(loop.stats.cache_hits) if hasattr(loop, "stats") else 0])


class Site:
    """A small package with our cache, one kernel, and rules in other files than the kernel's."""

    def __init__(self, root):
        self.root, self.package = root, root / "pilearn_gym"
        self.package.mkdir()
        for name in ("_compile.py", "_internals.py", "_kernel_cache.py"):
            shutil.copy(PACKAGE / name, self.package)
        self.write(__init__="", loop=LOOP, first=RULE.format(10), second=RULE.format(20))

    def write(self, **modules):
        for name, source in modules.items():
            (self.package / f"{name}.py").write_text(source)

    def start(self, rule="pilearn_gym.first", full_disk=False, **variables):
        ours, theirs = PROCESSES.Pipe()
        arguments = self.root, rule, full_disk, variables, theirs
        process = PROCESSES.Process(target=work, args=arguments)
        process.start()
        return process, ours

    def run(self, *rule, **options):
        """Return the rule's answer, and 1 if its code came from the cache."""
        return finish(self.start(*rule, **options))

    def entries(self):
        return list(self.root.rglob("kernels/*"))


def finish(started):
    process, pipe = started
    process.join()
    assert process.exitcode == 0
    return pipe.recv()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_a_failed_write_after_a_change_of_source(site):
    pytest.importorskip("resource")
    assert site.run() == [11, 0]
    site.write(first=RULE.format(30))
    assert site.run(full_disk=True) == [31, 0]
    assert site.entries() == []
    assert site.run() == [31, 0]
    assert site.run() == [31, 1]


def test_processes_that_save_at_once_and_tuples_of_one_name(site):
    both = "pilearn_gym.first", "pilearn_gym.second"
    processes = [site.start(name) for name in (*both, both[0])]
    assert [finish(process)[0] for process in processes] == [11, 21, 11]
    assert len(site.entries()) == 2
    assert [site.run(name) for name in both] == [[11, 1], [21, 1]]


def test_torn_and_swapped_entries(site):
    both = "pilearn_gym.first", "pilearn_gym.second"
    for name in both:
        site.run(name)
    one, other = site.entries()
    other.write_bytes(content := one.read_bytes())
    one.write_bytes(content[:2000] + bytes(500) + content[2500:])
    assert [site.run(name) for name in both] == [[11, 0], [21, 0]]
    assert site.run() == [11, 1]


def test_a_release_that_renames_a_tuple_leaves_no_old_entry(site):
    elsewhere = {"NUMBA_CACHE_DIR": str(site.root / "elsewhere")}
    site.run(**elsewhere)
    site.write(first=RULE.format(40).replace("Rule", "Renamed") + "Rule = Renamed")
    assert site.run(**elsewhere) == [41, 0]
    (entry,) = site.entries()
    assert site.root / "elsewhere" in entry.parents


def test_a_cache_that_cannot_be_written(site):
    (site.package / "__pycache__").mkdir()
    (site.package / "__pycache__" / "kernels").write_text("not a folder")
    assert site.run() == [11, 0]


def test_code_from_outside_the_package_is_never_cached(site):
    (site.root / "mine.py").write_text(RULE.format(50))
    assert (site.run("mine"), site.entries()) == ([51, 0], [])


def test_without_the_compiler(site):
    assert (site.run(NUMBA_DISABLE_JIT="1"), site.entries()) == ([11, 0], [])
