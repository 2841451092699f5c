"""Other devices and several processes."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdyad as td
from tests.support import networks
from torchdyad.engine.sums.blocks import Listed
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.engine.sums.moments import SecondMoments
from torchdyad.engine.sums.partition import EVERY_DYAD, Partition
from torchdyad.engine.sums.reductions import FirstSums, LogZ
from torchdyad.engine.sums.tiles import Tile
from torchdyad.model import DyadModel, Likelihood

gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


class OnlyMeta(TorchDispatchMode):
    """Fails on any operation that takes or makes a tensor on the host. Meta tensors cannot be waited for."""

    operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.operations += 1
        for value in tree_leaves((args, kwargs, result)):
            assert not isinstance(value, torch.Tensor) or value.is_meta, (
                f"{function} has a tensor on {value.device}"
            )
        return result


def on_meta(network, dtype=torch.float64, share=EVERY_DYAD, **options):
    """Runs the loops over tiles, for the gradient and the information, on the meta device."""
    terms, network = td.terms.build_terms(network, **options)
    placement, watch = Placement(torch.device("meta"), dtype), OnlyMeta()
    dyads = DyadSum(DyadModel(terms), network, share, tile_size=12, placement=placement)
    at, blocks, kinds = (
        dyads.predictor(np.zeros(len(terms))),
        dyads.blocks(),
        [LogZ, FirstSums, SecondMoments],
    )
    assert {type(block) for block in blocks} == {Tile, Listed}
    assert dyads.profiles.together

    def summand(block, means):
        return [means, dyads.family.covariances(means)]

    with watch, torch.inference_mode():
        for guarded in (False, True):
            dyads.add_up(at, summand, kinds, None, guarded, blocks)
    return watch.operations


@pytest.mark.parametrize(
    ("directed", "dtype", "share"),
    [(True, torch.float64, Partition().split(0, 0.5)[0]), (False, torch.float32, EVERY_DYAD)],
)
def test_the_tile_loop_stays_on_the_device(directed, dtype, share):
    assert on_meta(networks.mixed(directed, covariate=directed), dtype, share) > 100


def test_that_check_catches_a_tensor_on_the_host(monkeypatch):
    monkeypatch.setattr(Tile, "by_counts", lambda self, weights: weights * torch.ones(()))
    with pytest.raises(AssertionError, match="tensor on cpu"):
        on_meta(networks.mixed())


@gpu
@pytest.mark.parametrize("solver", ["newton", "minibatch"])
@pytest.mark.parametrize(("precision", "error"), [(64, 1e-6), (32, 1e-3)])
def test_a_gpu_gives_the_cpus_result(solver, precision, error):
    network, options = (
        networks.mixed(n=60),
        {"lambdas": [5, 1], "solver": solver, "cov_type": "dyadic", "holdout": 0.2},
    )
    found, right = (
        td.fit(network, accelerator="cuda", precision=precision, **options),
        td.fit(network, **options),
    )
    assert found.path_params.to_numpy() == approx(right.path_params.to_numpy(), abs=error)
    assert found.bse.to_numpy() == approx(right.bse.to_numpy(), abs=error, nan_ok=True)


@gpu
def test_learning_on_a_gpu(office):
    fit = td.fit(office, homophily={"age": "learned_gaussian"}, accelerator="cuda")
    assert "homophily(age)" in fit.selected


@pytest.mark.parametrize(("solver", "strategy"), [("newton", "auto"), ("minibatch", "ddp")])
@pytest.mark.slow
def test_two_processes_give_the_result_of_one(office, files, solver, strategy):
    options = {
        "solver": solver,
        "n_lambdas": 6,
        "tile_size": 12,
        "cov_type": "dyadic",
        "refit": True,
        "holdout": 0.1,
    }
    right = td.fit(office, **options)
    shared_out = Likelihood(right.model, office, 4 if solver == "minibatch" else 1, tile_size=12, merge=False)
    shared_out.place(torch.device("cpu"), ranks=2)
    assert len(shared_out.tiling.tiles) % 2, "the tiles should not divide evenly"
    flags = [f"--{name}={value}" for name, value in options.items()]
    command = [
        sys.executable,
        "-m",
        "torchdyad",
        "fit",
        *files,
        *flags,
        "--devices=2",
        f"--strategy={strategy}",
        "--gof=0",
        "--out=out",
    ]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=300, env=os.environ | {"MASTER_ADDR": "127.0.0.1"}
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("To quote") == 1
    assert "Traceback" not in done.stderr
    assert pd.read_csv("out/path_coefficients.csv").to_numpy() == approx(
        right.path_params.to_numpy(), abs=1e-6
    )
    assert pd.read_csv("out/coefficients.csv")["std_error"].to_numpy() == approx(
        right.bse.to_numpy(), abs=1e-6, nan_ok=True
    )
    assert sorted(path.name for path in Path().iterdir()) == ["edges.csv", "nodes.csv", "out"]


@pytest.mark.slow
def test_two_processes_share_out_the_chains(tmp_path):
    network = networks.uneven(30, directed=False, sd=0.5)
    network.edges.to_csv(tmp_path / "edges.csv", index=False)
    network.nodes.to_csv(tmp_path / "nodes.csv")
    options = {"formula": "edges + gwesp(0.3, fixed=TRUE)", "random_effects": True, "mc_tolerance": 0.2}
    right = td.fit(network, lambdas=[0], **options)
    flags = [f"--{name}={value}" for name, value in options.items()]
    flags += [
        "--edges=edges.csv",
        "--nodes=nodes.csv",
        "--directed=false",
        "--lambdas=[0]",
        "--checkpoint=kept",
    ]
    flags += ["--devices=2", "--strategy=ddp", "--gof=0", "--second_model=false", "--out=out"]
    done = subprocess.run(
        [sys.executable, "-m", "torchdyad", "fit", *flags],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=300,
        env=os.environ | {"MASTER_ADDR": "127.0.0.1"},
    )
    assert done.returncode == 0, done.stderr
    fit = td.load(tmp_path / "out/fit.zip")
    assert fit.method == "mcmc"
    assert ((fit.params - right.params).abs() < 5 * right.mc_error).all()
