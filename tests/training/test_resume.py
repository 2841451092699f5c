"""Long runs lose nothing."""

import os
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytest import approx

import torchdyad as td
from tests.support import networks
from torchdyad.training.checkpoints import Checkpoints

FLAGS = ["--out=out", "--n_lambdas=20", "--gof=0"]


def stop(name):
    return (
        f"--callbacks=[{{class_path: tests.support.plugins.Signal, init_args: {{name: {name}, after: 7}}}}]"
    )


@pytest.mark.slow
def test_kill_then_resume(files, cli, fitted):
    root = {"PYTHONPATH": str(Path(__file__).parents[2])}
    killed = subprocess.run(
        [sys.executable, "-m", "torchdyad", "fit", *files, *FLAGS, stop("SIGKILL")], env=os.environ | root
    )
    assert killed.returncode == -signal.SIGKILL
    assert len(torch.load("out/checkpoint/stage-path.ckpt")["module"]["path"]) == 7
    status, _, errors = cli("fit", *files, *FLAGS, "--resume", "--power=2")
    assert (status, "differs in power" in errors) == (2, True)
    assert cli("fit", *files, *FLAGS, "--resume")[0] == 0
    assert pd.read_csv("out/path_coefficients.csv").to_numpy() == approx(
        fitted.path_params.to_numpy(), abs=1e-12
    )
    assert not Path("out/checkpoint").exists()


def test_ctrl_c_leaves_cleanly(files, cli):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    status, _, errors = cli("fit", *files, *FLAGS, stop("SIGINT"))
    assert status == 130
    assert errors.strip().endswith("interrupted. Add --resume to the same command to go on from the last λ.")
    assert os.listdir("out") == ["checkpoint"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "minibatch"},
        {"random_effects": True},
        {"criterion": "cv", "folds": 2},
        {"homophily": {"age": "neural"}, "learn_epochs": 2},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_fit_that_dies_after_every_checkpoint_ends_the_same(options, tmp_path, monkeypatch):
    network, options, save, written = networks.office(30), options | {"n_lambdas": 4}, Checkpoints.save, set()

    def save_and_die(self, stage, content):
        save(self, stage, content)
        place = stage, len(content.get("module", {}).get("path", ()))
        assert place not in written or stage == "learning", "work was done twice"
        if place not in written:
            written.add(place)
            raise ConnectionAbortedError

    monkeypatch.setattr(Checkpoints, "save", save_and_die)
    while True:
        try:
            found = td.fit(network, checkpoint=tmp_path, resume=True, **options)
            break
        except ConnectionAbortedError:
            pass
    right = td.fit(network, **options)
    assert len(written) >= 5
    # Node effects are found anew, so with them the points agree as far as they have converged.
    error = 1e-3 if options.get("random_effects") else 1e-12
    pd.testing.assert_frame_equal(found.path.drop(columns="kkt"), right.path.drop(columns="kkt"), rtol=error)
    assert found.params.to_numpy() == approx(right.params.to_numpy(), abs=error)


def test_other_data_and_damage_are_refused(office, tmp_path):
    options = {"checkpoint": tmp_path, "lambdas": [1], "resume": True}
    td.fit(office, **options)
    with pytest.raises(td.InputError, match="differs in data"):
        td.fit(td.read_network(office.edges[1:], office.nodes), **options)
    td.fit(office, sender={"age": np.log}, **options | {"resume": False})
    with pytest.raises(td.InputError, match="differs in data, sender"):
        td.fit(office, sender={"age": np.sqrt}, **options)
    for file in tmp_path.iterdir():
        file.write_bytes(b"cut")
    with pytest.raises(td.InputError, match="not a sound checkpoint"):
        td.fit(office, **options)


def test_sigterm_ends_a_pass_in_its_middle(office):
    class Slow(td.similarity.Similarity):
        calls = armed = 0

        def forward(self, a, b):
            if Slow.armed:
                Slow.calls += 1
                os.kill(os.getpid(), signal.SIGTERM)
            return torch.exp(-(a - b.T).abs())

    def arm(trainer, module):
        Slow.armed = True
        module.likelihood.place(module.device, torch.float32)

    watch = pl.callbacks.LambdaCallback(on_train_start=arm)
    with pytest.raises(SystemExit) as stopped:
        td.fit(office, homophily={"age": Slow()}, tile_size=5, callbacks=[watch])
    assert (stopped.value.code, Slow.calls) == (143, 1)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def other_fields(network):
    """The network with one thing changed, in every way."""
    nodes, structural = network.nodes, network.structural
    yield replace(network, ties=network.ties[1:], values=network.values[1:])
    yield replace(network, values=network.values[::-1].copy())
    yield replace(network, nodes=nodes.assign(age=nodes["age"] + 1))
    yield replace(network, nodes=nodes.assign(team=nodes["team"].to_numpy()[::-1]).astype({"team": object}))
    yield replace(network, unobserved=network.unobserved[:0])
    yield replace(network, dyadic={"gap": 2 * network.dyadic["gap"]})
    yield replace(network, structural=structural.T.tocsr())


def test_a_checkpoint_knows_all_of_its_data(office, tmp_path):
    counts = office.adjacency().toarray() * (1 + np.arange(50) % 3)
    free = np.argwhere(np.triu(counts + counts.T == 0, 1))
    counts[*free[0]] = 10
    gap = {"gap": np.arange(2500).reshape(50, 50) % 7}
    nodes = office.nodes.reset_index(drop=True)
    read = td.read_network(counts, nodes, structural={10: 0}, dyadic=gap, unobserved=free[1:2].tolist())
    options = {"family": "poisson", "homophily": ["team"], "sender": [], "receiver": [], "lambdas": [5]}
    network = td.fit(read, **options).network
    td.fit(network, checkpoint=tmp_path, **options)
    assert td.fit(network, checkpoint=tmp_path, resume=True, **options).selected
    for other in other_fields(network):
        with pytest.raises(td.InputError, match="differs in data"):
            td.fit(other, checkpoint=tmp_path, resume=True, **options)


def test_a_checkpoint_knows_each_wave(office, tmp_path):
    ties = office.adjacency().toarray()
    waves = [ties, np.triu(ties), ties.T]
    options = {"formula": "edges + mutual + memory()", "lambdas": [5], "checkpoint": tmp_path}
    td.fit(td.read_network(waves, waves=True), **options)
    for k in range(3):
        other = td.read_network([*waves[:k], np.tril(ties), *waves[k + 1 :]], waves=True)
        with pytest.raises(td.InputError, match="differs in data"):
            td.fit(other, resume=True, **options)
