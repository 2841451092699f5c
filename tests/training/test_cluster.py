"""SLURM, several machines, and a pretend GPU."""

import os
import signal
import socket
import subprocess
import sys
import zipapp
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytest import approx

import torchdyad as td
from tests.cases.pretend_cuda import FakeCuda, pretend
from tests.support import networks, plugins
from tests.support.notices import with_code
from torchdyad.support import thresholds
from torchdyad.training import cluster
from torchdyad.training.checkpoints import Checkpoints

SLURM = {"JOB_NAME": "fit", "JOB_ID": "77", "PROCID": "0", "LOCALID": "0", "NODEID": "0", "NTASKS": "4"}


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in SLURM.items():
        monkeypatch.setenv(f"SLURM_{name}", value)


def test_one_process_inside_sbatch_ignores_lightnings_checkpoints(slurm, office, fitted):
    torch.save({"state_dict": {"of": "another fit"}}, "hpc_ckpt_1.ckpt")
    assert td.fit(office, n_lambdas=20).params.equals(fitted.params)
    assert td.fit(office, homophily={"age": "learned_gaussian"}, learn_epochs=1, lambdas=[0]).selected
    assert (os.listdir(), os.environ["SLURM_JOB_NAME"]) == (["hpc_ckpt_1.ckpt"], "fit")


def test_a_requeued_job_goes_on_from_its_own_checkpoints(slurm, office, fitted, monkeypatch):
    commands, saved, save = [], [], Checkpoints.save
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    with pytest.raises(SystemExit):
        td.fit(
            office,
            n_lambdas=20,
            checkpoint="kept",
            callbacks=[plugins.Signal("SIGUSR1", 15), plugins.Signal("SIGTERM", 15)],
        )
    assert commands[0] == ["scontrol", "requeue", "77"]
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setattr(Checkpoints, "save", lambda *given: saved.append(save(*given)))
    assert td.fit(office, n_lambdas=20, checkpoint="kept").params.to_numpy() == approx(
        fitted.params.to_numpy()
    )
    assert 0 < len(saved) <= 5
    assert td.fit(office, n_lambdas=3, checkpoint="kept").selected == fitted.selected


@pytest.mark.parametrize(
    ("launcher", "options"),
    [
        ("torchrun", {"random_effects": True, "partners": 16, "tile_size": 12, "lambdas": [5]}),
        ("srun", {"homophily": {"age": "learned_gaussian"}, "learn_epochs": 3, "lambdas": [5]}),
    ],
)
@pytest.mark.slow
def test_two_machines_on_loopback(office, files, launcher, options):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    Path("options.yaml").write_text(str(options))
    fit = [
        "-m",
        "torchdyad",
        "fit",
        *files,
        "--config=options.yaml",
        "--num_nodes=2",
        "--strategy=ddp",
        "--gof=0",
        "--out=out",
    ]
    machines = []
    for rank in "01":
        start, variables = [], {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "GLOO_SOCKET_IFNAME": "lo"}
        if launcher == "torchrun":
            start = [
                "-m",
                "torch.distributed.run",
                "--nnodes=2",
                f"--node-rank={rank}",
                "--master-addr=127.0.0.1",
                f"--master-port={port}",
            ]
        else:
            variables |= {
                f"SLURM_{name}": value
                for name, value in (SLURM | {"NTASKS": "2", "PROCID": rank, "NODEID": rank}).items()
            }
        machines.append(subprocess.Popen([sys.executable, *start, *fit], env=os.environ | variables))
    try:
        assert [machine.wait(120) for machine in machines] == [0, 0]
    finally:
        for machine in machines:
            machine.terminate()
    right = td.fit(office, **options).params.to_numpy()
    assert pd.read_csv("out/coefficients.csv")["estimate"].to_numpy() == approx(right, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (
            "directed",
            {"solver": "minibatch", "minibatches": 2, "cov_type": "dyadic", "holdout": 0.2, "lambdas": [9]},
        ),
        ("undirected", {"criterion": "cv", "folds": 2, "refit": True, "lambdas": [30, 9]}),
        ("blocks", {"cov_type": "block", "penalty": "group_lasso", "n_lambdas": 3}),
        ("two modes", {"random_effects": True, "lambdas": [9]}),
        (None, {"partners": 16, "random_effects": True, "lambdas": [9], "offsets": {"size": -1}}),
        (
            None,
            {"homophily": {"age": "neural"}, "sender": {"age": "neural"}, "learn_epochs": 1, "lambdas": [0]},
        ),
    ],
    ids=lambda each: " ".join(each) if isinstance(each, dict) else each,
)
@pytest.mark.slow
def test_a_pretend_gpu_gives_the_cpus_result(office, kind, options, monkeypatch, tmp_path):
    network, terms = networks.of_kind(kind) if kind else (office, {})
    options = options | (
        {"products": terms["products"][::3], "homophily": ["team"], "exclude": ["tags", "senior"]}
        if kind
        else {}
    )
    right, before = td.fit(network, **options), FakeCuda.on_gpu
    with pretend(monkeypatch):
        found = td.fit(network, accelerator="cuda", checkpoint=tmp_path, **options)
        found.top_ties()
        assert found.model.to("cuda").log_prob(found.network).device.type == "cuda"
    assert FakeCuda.on_gpu > before + 100
    # The variances are found less exactly than the terms, which then follow them.
    accuracy = 1e-3 if options.get("random_effects") else 1e-5
    pd.testing.assert_frame_equal(found.table(), right.table(), atol=accuracy)


@pytest.mark.parametrize("forced", [False, True])
def test_tf32_does_not_spoil_float32(office, fitted, forced, monkeypatch, request):
    monkeypatch.setattr(FakeCuda, "tf32", forced)
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.backends.cuda.matmul.allow_tf32 = True
    with pretend(monkeypatch):
        fit = td.fit(office, accelerator="cuda", precision=32, n_lambdas=5)
    assert (fit.path["converged"].all(), fit.selected) == (True, fitted.selected)
    assert bool(with_code(fit, "tf32")) == forced
    assert torch.backends.cuda.matmul.allow_tf32


@pytest.mark.parametrize("regrouped", [1, 10**9])
@pytest.mark.slow
def test_a_step_with_random_effects_brings_nothing_by_node_to_the_host(regrouped, monkeypatch):
    monkeypatch.setattr(thresholds, "REGROUPED_DYADS", regrouped)
    network, steps = networks.uneven(120), []
    watch = pl.callbacks.LambdaCallback(
        on_train_batch_start=lambda *_: FakeCuda.to_host.clear(),
        on_train_batch_end=lambda _, module, *__: steps.append(
            (module.optimizer.iterations, [*FakeCuda.to_host])
        ),
    )
    with pretend(monkeypatch):
        fit = td.fit(
            network, accelerator="cuda", random_effects=True, n_lambdas=6, exclude=["age"], callbacks=[watch]
        )
    assert max(size for _, sizes in steps for size in sizes) <= len(fit.params) ** 2 < network.n_nodes
    assert np.median([len(sizes) / iterations for iterations, sizes in steps if iterations]) < 30


@pytest.mark.slow
def test_two_processes_inside_sbatch_from_a_command_without_a_script(office, files, tmp_path):
    """A command on Windows is an archive with a __main__ in it, as this one is."""
    Path("app").mkdir()
    Path("app/__main__.py").write_text("from torchdyad.cli import program\nprogram()\n")
    zipapp.create_archive("app", "torchdyad.exe")
    flags = ["--devices=2", "--lambdas=0", "--homophily=team", "--gof=0", "--second_model=false", "--out=out"]
    variables = {f"SLURM_{name}": value for name, value in (SLURM | {"NTASKS": "2"}).items()}
    variables |= {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}
    command = [sys.executable, "torchdyad.exe", "fit", *files, *flags]
    subprocess.run(command, env=os.environ | variables, check=True, timeout=200)
    assert list(td.load("out/fit.zip").params) == approx(
        list(td.fit(office, lambdas=[0], homophily="team").params)
    )


def test_only_srun_starts_the_processes(slurm, monkeypatch):
    assert not cluster.started_by_slurm(4, 1)
    monkeypatch.setenv("ENVIRONMENT", "BATCH")
    with pytest.raises(td.InputError, match="Put srun before"):
        cluster.started_by_slurm(4, 2)
    monkeypatch.setenv("SLURM_STEP_ID", "0")
    assert cluster.started_by_slurm(4, 1)


def test_a_fit_leaves_gradients_switched_off(office):
    with torch.no_grad():
        td.fit(office, n_lambdas=3, homophily={"age": "learned_gaussian"}, learn_epochs=1).select(refit=True)
        assert not torch.is_grad_enabled()


@pytest.mark.slow
def test_the_check_for_a_real_gpu_runs_on_the_pretend_one(monkeypatch):
    from experiments import gpu_check

    network = gpu_check.drawn(60)
    with pretend(monkeypatch):
        assert gpu_check.compared(network, "two towers")["gap_in_errors"] < 1e-3
