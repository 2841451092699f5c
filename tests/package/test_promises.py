"""What worked with a release, and what it saved, still works.

Each folder ``saved/release_*`` was written by that release, and must never be written again.
"""

import inspect
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from pytest import approx

import torchdyad as td
from tests.support.surface import promised, surface
from torchdyad.training import callbacks

SAVED = Path(__file__).parents[1] / "saved"
RELEASES = sorted(SAVED.glob("release_*"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))


@pytest.fixture(params=[*RELEASES, SAVED / "format_4_run"], ids=lambda folder: folder.name)
def stopped_run(request, tmp_path, monkeypatch):
    """A folder with the checkpoint of a fit and the journal of a study, in each format."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "run"))


def broken(then, now):
    """The promises of the surface ``then`` that the surface ``now`` does not keep."""
    lost = [name for name in then["commands"] if name not in now["commands"]]
    lost += [key for key, default in then["keys"].items() if now["keys"].get(key) != default]
    for name, old in then["names"].items():
        new = now["names"].get(name)
        if new is None:
            lost.append(name)
            continue
        for argument, (place, default) in old.items():
            found = new.get(argument)
            if not found or place not in (None, found[0]) or default not in ("required", found[1]):
                lost.append(f"{name}({argument})")
        lost += [f"{name}({each})" for each in new if old and each not in old and new[each][1] == "required"]
    return lost


def test_no_public_name_argument_flag_or_key_has_gone(release):
    lost = broken(json.loads(Path("surface.json").read_text("utf-8")), surface())
    assert {*lost} <= {"fit(cov_type)", *(f"{name} --cov_type" for name in ("fit", "inspect", "study"))}


def test_all_that_is_exported_is_on_the_list():
    exported = set(td.__all__)
    for name in td.__all__:
        if inspect.ismodule(module := getattr(td, name)):
            exported |= {f"{name}.{each}" for each in module.__all__}
    assert exported <= set(promised())


def test_an_unset_cov_type_is_the_released_default(office):
    assert td.fit(office, lambdas=[0]).settings["cov_type"] == "model"


def test_that_check_sees_a_loss(monkeypatch):
    before = surface()
    monkeypatch.delattr(td.Fit, "top_ties")
    monkeypatch.setattr(td.Fit, "gof", lambda self, seed=0, simulations=100: None)
    after = surface()
    del after["keys"]["fit --power"]
    assert {"fit --power", "Fit.top_ties", "Fit.gof(seed)"} <= set(broken(before, after))


def assert_same_results():
    for name in ("coefficients.csv", "path.csv"):
        old, new = pd.read_csv(name), pd.read_csv(f"out/{name}")
        pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old, atol=1e-5)
    assert set(json.loads(Path("summary_keys.json").read_text())) <= set(
        json.loads(Path("out/summary.json").read_text("utf-8"))
    )


@pytest.mark.slow
def test_a_config_gives_the_same_results(release, cli):
    assert cli("fit", "--config=config.yaml")[0] == 0
    assert_same_results()


@pytest.mark.slow
def test_a_checkpoint_resumes(stopped_run, cli, monkeypatch):
    saved = torch.load("checkpoint/stage-path.ckpt")["module"]["path"]
    start, visited = callbacks.LambdaPath.on_train_epoch_start, []

    def watched(self, trainer, module):
        start(self, trainer, module)
        visited.append(module.optimizer.settings["lam"])

    monkeypatch.setattr(callbacks.LambdaPath, "on_train_epoch_start", watched)
    assert cli("fit", "--config=config.yaml", "--checkpoint=checkpoint", "--resume")[0] == 0
    assert len(saved) == 3
    assert 5 in visited
    assert not {record["lambda"] for record in saved} & set(visited)
    assert_same_results()


@pytest.mark.slow
def test_a_study_journal_resumes(stopped_run, cli):
    head, *records = map(json.loads, Path("replications.jsonl").read_text().splitlines())
    records[0]["ties"] = 12345  # shows that the record is kept, and not made again
    Path("out/checkpoint").mkdir(parents=True)
    Path("out/checkpoint/replications.jsonl").write_text(
        "".join(json.dumps(line) + "\n" for line in (head, *records))
    )
    assert cli("study", "--config=study.yaml", "--out=out")[0] == 0
    assert list(pd.read_csv("out/replications.csv")["ties"][:2]) == [12345, records[1]["ties"]]
    found = pd.read_csv("out/replication_estimates.csv").query("estimator == 'mle'")
    assert found["replication"].max() == 3
    assert list(found.query("replication == 2")["estimate"]) == approx(records[1]["estimates"]["mle"][0])
