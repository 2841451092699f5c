"""Numba's cache never runs old code or ends a fit, and a user's compiled term never fails silently."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchdyad as td
from torchdyad.dependence import OUT, Dependence, degree

HUB = 3
# It compiles one small function, and counts how often the cache had it.
PROBE = """
import numpy as np
from torchdyad.engine.mcmc.kernel.proposals import alias_table
alias_table(np.array([0.5, 1.5]), alias := np.zeros(2, np.int64), np.zeros(2, np.int64))
print(alias[0] == 1, sum(alias_table.stats.cache_hits.values()))
"""


def probe(cache, before="", folder=None, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(folder or "")} | variables
    done = subprocess.run(
        [sys.executable, "-c", before + PROBE], env=environment, cwd=folder, capture_output=True, text=True
    )
    return (done.stderr if done.returncode else done.stdout).strip().splitlines()[-1]


@pytest.mark.slow
def test_a_change_to_any_compiled_file_discards_the_cache(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(td.__file__).parent, tmp_path / "site/torchdyad", ignore=ignored)
    assert [probe(tmp_path, folder=package.parent) for _ in range(2)] == ["True 0", "True 1"]
    with open(package / "dependence/counts.py", "a") as file:
        file.write("\n# Another release.\n")
    assert probe(tmp_path, folder=package.parent) == "True 0"


@pytest.mark.slow
def test_a_full_disk_or_a_damaged_cache_only_costs_compiling(tmp_path):
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))"
    assert probe(tmp_path, quota, PYTHONDONTWRITEBYTECODE="1") == "True 0"
    indexes = list(tmp_path.rglob("*.nbi"))
    assert indexes
    for file in indexes:
        file.write_bytes(b"")
    assert probe(tmp_path) == "True 0"
    assert all(file.stat().st_size for file in indexes)


@pytest.mark.slow
def test_numba_without_its_compiler_is_refused_by_name(tmp_path):
    assert "InputError: NUMBA_DISABLE_JIT is set" in probe(tmp_path, NUMBA_DISABLE_JIT="1")


class Hubs(Dependence):
    def statistic(self, network):
        return (network.adjacency().sum(1) >= HUB).sum()

    @staticmethod
    def change(ties, inputs, i, j):
        return (degree(ties, OUT, i) == HUB - 1) + (degree(ties, OUT, j) == HUB - 1)


class Raising(Hubs):
    @staticmethod
    def change(ties, inputs, i, j):
        if degree(ties, OUT, i) >= inputs[0]:
            raise ValueError
        return (degree(ties, OUT, i) == HUB - 1) + (degree(ties, OUT, j) == HUB - 1)

    def __init__(self, most):
        self.most = most

    def inputs(self, network):
        return np.array([self.most])


class Importing(Hubs):
    @staticmethod
    def change(ties, inputs, i, j):
        import math

        return math.sqrt(degree(ties, OUT, i))


@pytest.fixture(scope="module")
def network():
    ties = np.triu(np.random.default_rng(0).random((30, 30)) < 0.15, 1)
    return td.read_network((ties | ties.T) * 1, directed=False)


def fit(network, term, estimate="pseudo"):
    return td.fit(network, formula="edges", dependence=[term], lambdas=[0], estimate=estimate)


def test_a_changed_global_is_compiled_again(network, monkeypatch):
    term = Hubs()
    first = fit(network, term).params
    monkeypatch.setitem(globals(), "HUB", 6)
    td.testing.check_dependence(term, network)
    assert not np.allclose(fit(network, term).params, first, atol=0.05)


def test_an_exception_in_a_change_is_an_error(network):
    with pytest.raises(td.InputError, match=r"Raising\.change raised an exception"):
        fit(network, Raising(6))
    # This one fails only in networks that the chains reach.
    with pytest.raises(td.InputError, match=r"Raising\.change raised an exception"):
        fit(network, Raising(network.degrees.max() + 1), "mle")


def test_code_that_numba_does_not_support_is_named(network):
    with pytest.raises(td.InputError, match=r"Numba cannot compile Importing\.change"):
        fit(network, Importing())
