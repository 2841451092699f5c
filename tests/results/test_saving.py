"""Saved fits."""

import json
import pickle
import shutil
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import torch
from pytest import approx

import torchdyad as td
from tests.support import networks
from tests.support.notices import notice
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


SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize("name", sorted(path.stem for path in SAVED.glob("format_*.zip")))
def test_each_format_still_opens(name, tmp_path):
    """Each file and its values were written by the version that had that format, and must never be again."""
    opened, right = td.load(SAVED / f"{name}.zip"), json.loads((SAVED / f"{name}.json").read_text())
    opened.save(tmp_path / "again.zip")
    for fit in (opened, td.load(tmp_path / "again.zip")):
        assert dict(fit.params) == approx(right["params"])
        assert dict(fit.bse.dropna()) == approx(right["bse"])
        column = "expected" if "expected" in right else "probability"
        assert list(fit.predict(right.get("pairs", [(0, 1), (7, 3)]))[column]) == approx(right[column])
        if "refit_loglik" in right:
            assert fit.select("aic", refit=True).llf == approx(
                right["refit_loglik"], abs=1e-5 if "block_sd" not in right else 0.005
            )
        if "cov_re" in right:
            assert list(fit.cov_re.to_numpy().ravel()) == approx(right["cov_re"])
        if "block_sd" in right:
            assert fit.block_sd == approx(right["block_sd"])
        if "positions" in right:
            assert list(fit.positions.iloc[0]) == approx(right["positions"])
        if "notices" in right:
            assert (fit.notices, fit.to_markdown()) == (right["notices"], right["markdown"])
            assert dict(fit.table()["checked_estimate"].dropna()) == approx(right["checked_estimate"])


def test_a_notice_of_an_earlier_format_still_leads_to_its_check():
    fit = td.load(SAVED / "format_3_checked.zip")
    assert notice(fit, "degrees_vary")
    assert dict(fit.checked().params) == approx(dict(fit.table()["checked_estimate"]), abs=1e-3)


def test_a_checkpoint_that_holds_both_variances_in_one_matrix_resumes(tmp_path):
    right = td.load(SAVED / "format_3_blocks.zip")
    folder = shutil.copytree(SAVED / "format_3_blocks_checkpoint", tmp_path / "kept")
    options = {"homophily": ["team"], "sender": [], "receiver": [], "n_lambdas": 5}
    fit = td.fit(
        right.network, random_effects=True, block_effects=True, checkpoint=folder, resume=True, **options
    )
    assert (fit.block_sd, *fit.params) == approx((right.block_sd, *right.params), abs=1e-4)


def test_a_pickled_fit_keeps_its_notices_and_can_be_selected_from():
    fit = td.fit(networks.uneven(), n_lambdas=5)
    copied = pickle.loads(pickle.dumps(fit))
    assert notice(copied, "degrees_vary").severity == notice(fit, "degrees_vary").severity
    assert list(copied.select("aic").params) == approx(list(fit.select("aic").params))
