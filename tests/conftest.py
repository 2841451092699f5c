import gc
import os
from pathlib import Path

import matplotlib
import pytest
import torch

import torchdyad as td
from tests.support import networks
from torchdyad.cli import main

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores. Processes that tests start take this over.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage would walk through all that has been imported


@pytest.fixture(autouse=True)
def seeded():
    """A module that a test builds starts at the same weights, whichever tests ran before."""
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("TORCHDYAD_DATA")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip(
            "needs the public networks: set TORCHDYAD_DATA to the folder that holds data/ and reference/"
        )
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def lazega(shared):
    return td.read_network(shared / "data/lazega/friendship.csv", shared / "data/lazega/nodes.csv")


@pytest.fixture(scope="session")
def office():
    return networks.office()


@pytest.fixture(scope="session")
def fitted(office):
    return td.fit(office, n_lambdas=20)


@pytest.fixture
def files(office, tmp_path, monkeypatch):
    """The flags for the office network, saved in an empty working directory."""
    monkeypatch.chdir(tmp_path)
    office.edges.to_csv("edges.csv", index=False)
    office.nodes.to_csv("nodes.csv")
    return ["--edges", "edges.csv", "--nodes", "nodes.csv"]


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives its status, output and errors."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
