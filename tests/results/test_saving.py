"""Saved fits."""

import json
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import torch
from pytest import approx

import torchdyad as td
from tests.support import networks
from tests.support.plugins import Laplace

PAIRS = [("n00", "n01"), ("n07", "n03")]


def edited(source, target, edit):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name).decode()) if name == "fit.json" else old.read(name))
    return target


@pytest.mark.parametrize("directed", [True, False])
def test_a_fit_comes_back_whole(directed, tmp_path):
    fit = td.fit(networks.mixed(directed, n=40), n_lambdas=5, holdout=0.2, criterion="aic")
    fit.save(tmp_path / "fit.zip")
    loaded = td.load(tmp_path / "fit.zip")
    assert loaded.summary() == fit.summary()
    assert loaded.settings == fit.settings
    uses = [
        td.Fit.table,
        td.Fit.top_ties,
        lambda f: f.path,
        lambda f: f.network.nodes,
        lambda f: f.simulate(1).edges,
    ]
    for use in [*uses, lambda f: f.select("bic", refit=True, cov_type="dyadic").table()]:
        pd.testing.assert_frame_equal(use(loaded), use(fit))


@pytest.mark.parametrize("name", ["learned_gaussian", "mahalanobis", "neural"])
def test_learned_terms_come_back(office, name, tmp_path):
    fit = td.fit(
        office, homophily={"age": name}, sender={"age": "neural"}, receiver=[], learn_epochs=2, lambdas=[0]
    )
    fit.save(tmp_path / "fit.zip")
    loaded = td.load(tmp_path / "fit.zip")
    pd.testing.assert_frame_equal(loaded.predict(PAIRS), fit.predict(PAIRS))
    pd.testing.assert_frame_equal(loaded.embedding("homophily(age)"), fit.embedding("homophily(age)"))


def test_a_users_module_is_never_imported(office, tmp_path, monkeypatch):
    fit = td.fit(office, homophily={"age": Laplace(5)}, lambdas=[0])
    fit.save(tmp_path / "fit.zip")
    (tmp_path / "stranger.py").write_text("class Laplace: pass")
    monkeypatch.syspath_prepend(tmp_path)
    foreign = td.load(
        edited(
            tmp_path / "fit.zip",
            tmp_path / "other.zip",
            lambda text: text.replace("tests.support.plugins", "stranger"),
        )
    )
    assert foreign.params.equals(fit.params)
    with pytest.raises(td.InputError, match="Pass it to load"):
        foreign.predict(PAIRS)
    assert "stranger" not in sys.modules
    assert (
        td.load(tmp_path / "fit.zip", {"homophily(age)": Laplace(5)})
        .predict(PAIRS)
        .equals(fit.predict(PAIRS))
    )


def test_damaged_foreign_and_newer_files_are_refused(fitted, tmp_path):
    saved = tmp_path / "fit.zip"
    fitted.save(saved)
    with pytest.raises(td.InputError, match="format 99.*Upgrade"):
        td.load(
            edited(saved, tmp_path / "newer.zip", lambda text: json.dumps(json.loads(text) | {"format": 99}))
        )
    saved.write_bytes(saved.read_bytes()[:-300])
    torch.save({"theta": 1}, tmp_path / "pickled.pt")
    for path in (saved, tmp_path / "pickled.pt"):
        with pytest.raises(td.InputError, match=f"{path.name} is truncated, damaged or not a saved fit"):
            td.load(path)


@pytest.mark.parametrize("name", ["format_1", "format_2", "format_3", "format_3_waves", "format_3_counts"])
def test_each_format_still_opens(name):
    """The files and their values are from versions 0.1.0 to 0.3.0, and must never be written again."""
    folder = Path(__file__).parents[1] / "saved"
    fit, right = td.load(folder / f"{name}.zip"), json.loads((folder / f"{name}.json").read_text())
    assert dict(fit.params) == approx(right["params"])
    assert dict(fit.bse.dropna()) == approx(right["bse"])
    column = "expected" if "expected" in right else "probability"
    assert list(fit.predict(right.get("pairs", [(0, 1), (7, 3)]))[column]) == approx(right[column])
    assert fit.select("aic", refit=True).llf == approx(right["refit_loglik"])
    if "cov_re" in right:
        assert list(fit.cov_re.to_numpy().ravel()) == approx(right["cov_re"])
