"""Sweeps: their cells, going on after a stop or a change, and their tables."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest
import yaml
from pytest import approx

import torchdyad as td
from torchdyad.cli import sweep
from torchdyad.studies import pool

PLAN = {
    "edges": "edges.csv",
    "nodes": "nodes.csv",
    "holdout": 0.2,
    "lambdas": [5],
    "models": {"none": {"homophily": []}, "<b>team</b>": {"homophily": "team"}},
    "seeds": [0, 1],
    "workers": 1,
    "out": "out",
}


class Failing(td.similarity.Cosine):
    """It fails only once the fit has begun: by an error, or by ending its process."""

    def __init__(self, fatal: bool = False):
        super().__init__()
        self.fatal = fatal

    def paired(self, a, b):
        if self.fatal:
            os._exit(1)
        raise ZeroDivisionError("a fault")


def failing(fatal):
    return {"homophily": {"age": {"class_path": f"{__name__}.Failing", "init_args": {"fatal": fatal}}}}


@pytest.fixture
def fitted_cells(files, monkeypatch):
    """The names of the cells that are run in this process."""
    names, run_cell = [], sweep.run_cell
    monkeypatch.setattr(sweep, "run_cell", lambda cell: names.append(cell.name) or run_cell(cell))
    return names


def test_the_tables_are_those_of_the_single_fits(files, office, cli):
    Path("sweep.yaml").write_text(yaml.safe_dump(PLAN | {"grid": {"power": [1, 0.5]}}, sort_keys=False))
    status, printed, _ = cli("sweep", "--config=sweep.yaml")
    assert (status, "8 cells, of which 0 failed" in printed) == (0, True)
    results, summary, differences = (
        pd.read_csv(f"out/{name}.csv") for name in ("results", "summary", "differences")
    )
    assert list(results.columns[:3]) == ["model", "power", "seed"]
    right = [
        td.fit(office, homophily=["team"], holdout=0.2, lambdas=[5], seed=seed).held_out for seed in (0, 1)
    ]
    team, none = (results.query("power == 1 and model == @name") for name in ("<b>team</b>", "none"))
    assert list(team["auc"]) == approx([scores["auc"] for scores in right])
    assert list(team["ties"]) == list(none["ties"])
    gaps = team["auc"].to_numpy() - none["auc"].to_numpy()
    assert list(summary.loc[2, ["auc", "auc_se"]]) == approx([team["auc"].mean(), team["auc"].std() / 2**0.5])
    assert list(differences.loc[0, ["auc", "auc_se"]]) == approx([gaps.mean(), gaps.std(ddof=1) / 2**0.5])
    assert f"{gaps.mean():+.3f}" in Path("out/table.md").read_text("utf-8")
    assert "<b>" not in Path("out/index.html").read_text("utf-8")

    cell = Path("out/cells/none+power=0.5+seed=1")
    assert f'href="cells/{cell.name}/summary.json"' in Path("out/index.html").read_text("utf-8")
    assert cli("fit", f"--config={cell}/config.yaml", "--out=again")[0] == 0
    assert Path("again/coefficients.csv").read_text() == (cell / "coefficients.csv").read_text()


def test_only_new_or_changed_cells_are_run_again(fitted_cells):
    first = td.sweep(PLAN)
    assert td.sweep(PLAN).equals(first)
    assert len(fitted_cells) == 4
    td.sweep(PLAN, seeds=[0, 1, 2])
    assert ["seed=2" in name for name in fitted_cells[4:]] == [True, True]
    td.sweep(PLAN, models=PLAN["models"] | {"none": {"homophily": [], "sender": []}})
    Path("out/cells/none+seed=0/fit.zip").unlink()
    td.sweep(PLAN, models={"none": {"homophily": [], "sender": []}})
    assert fitted_cells[6:] == ["none+seed=0", "none+seed=1", "none+seed=0"]
    pd.read_csv("edges.csv")[1:].to_csv("edges.csv", index=False)
    td.sweep(PLAN)
    assert len(fitted_cells) == 13


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"models": {"a": {}, "b": {"homophily": ["taem"]}}}, "model b, seed 0.*'team'"),
        ({"models": {"a": {}, "b": {"closur": True}}}, "models: b.*closure"),
        ({"grid": {"criterion": ["bic", "bick"]}}, "criterion bick"),
        ({"grid": {"n_lambdas": [3, "many"]}}, "grid: .*n_lambdas"),
        ({"datasets": {"a": {}, "b": {"edges": "absent.csv"}}}, "dataset b.*absent.csv"),
        ({"grid": {"seed": [1]}}, "`seeds`"),
        ({"index": 4}, "from 0 to 3"),
    ],
)
def test_a_mistake_in_any_cell_is_found_before_the_first_is_fitted(fitted_cells, changes, message):
    with pytest.raises(td.InputError, match=message):
        td.sweep(PLAN | changes)
    assert (fitted_cells, Path("out").exists()) == ([], False)


def test_a_cell_that_fails_is_recorded_and_the_rest_go_on(files):
    results = td.sweep(PLAN, models={"bad": failing(False), "good": {}})
    assert list(results["failure"].fillna("")) == ["ZeroDivisionError: a fault"] * 2 + [""] * 2
    assert list(pd.read_csv("out/summary.csv")["runs"]) == [0, 2]


@pytest.mark.slow
def test_workers_go_on_after_one_has_died(files):
    results = td.sweep(PLAN, models={"good": {}, "bad": failing(True)}, seeds=[0], workers=2)
    assert list(results["failure"].fillna("").str[:16]) == ["", "Its process died"]


def test_an_array_runs_a_cell_for_each_index_and_a_last_call_gathers_them(fitted_cells):
    for index in (3, 0, 1):
        assert len(td.sweep(PLAN, index=index)) == 1
    assert not Path("out/results.csv").exists()
    results = td.sweep(PLAN, gather=True)
    assert list(results["failure"].fillna("")) == ["", "", "It has not been run.", ""]
    assert len(fitted_cells) == 3


def test_each_worker_sees_one_gpu(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    monkeypatch.setattr(pool.torch.cuda, "device_count", lambda: 2)
    assert pool.visible_gpus() == ["4", "6"]


@pytest.mark.slow
def test_cells_with_reports_and_loggers_keep_their_own(files):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    loggers = [
        {"class_path": f"pytorch_lightning.loggers.{kind}", "init_args": {"save_dir": "logs", "name": kind}}
        for kind in ("CSVLogger", "TensorBoardLogger")
    ]
    results = td.sweep(
        PLAN, models={"a": {}}, seeds=[3], lambdas=None, n_lambdas=4, logger=loggers, reports=True, gof=0
    )
    assert Path("out/cells/a+seed=3/report.html").is_file()
    logged = pd.read_csv("logs/CSVLogger/a+seed=3/metrics.csv")
    assert logged["step"].is_monotonic_increasing
    assert logged["held_out/auc"].iloc[-1] == approx(results["auc"].item())
    assert yaml.safe_load(Path("logs/CSVLogger/a+seed=3/hparams.yaml").read_text())["seed"] == 3
    board = events.EventAccumulator("logs/TensorBoardLogger/a+seed=3").Reload()
    assert board.Scalars("held_out/auc")[-1].value == approx(results["auc"].item())
    assert board.Scalars("bic")[0].step > board.Scalars("pilot/loglik")[-1].step


def test_resuming_a_finished_run_does_nothing(files, cli):
    command = ["fit", *files, "--lambdas=0", "--report=false", "--resume", "--out=run"]
    assert cli(*command)[0] == 0
    written = Path("run/summary.json").stat().st_mtime_ns
    assert "This run is finished" in cli(*command)[1]
    assert "This run is finished" in cli("fit", "--config=run/config.yaml", "--resume")[1]
    assert Path("run/summary.json").stat().st_mtime_ns == written
    assert cli(*command, "--homophily=team")[0] == 0
    assert "homophily(age)" not in json.loads(Path("run/summary.json").read_text("utf-8"))["selected"]
