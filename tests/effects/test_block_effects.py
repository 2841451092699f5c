from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchdyad as td
from tests.effects.classes import classes
from tests.support.dense import Dense
from tests.support.notices import with_code

MODEL = {"homophily": ["sex"], "block_terms": ["budget"], "lambdas": [0], "block_effects": True}
PLAIN = {"sender": [], "receiver": [], "activity": []}


@pytest.mark.parametrize("model", ["blocks", "both"])
def test_the_fit_is_near_lme4s(model):
    """lme4 has no REML for ties, so its SD is a little smaller."""
    right = pd.read_csv(Path(__file__).with_name("lme4.csv"), index_col="term").query("model == @model")
    fit = td.fit(classes(node_sd=0.5), reciprocity=False, random_effects=model == "both", **MODEL, **PLAIN)
    assert (abs(fit.params - right["estimate"]) < 0.5 * right["std_error"]).all()
    np.testing.assert_allclose(fit.bse[right.index], right["std_error"], rtol=0.13)
    assert 1 < fit.block_sd / right["sd"].iloc[0] < 1.17
    assert fit.llf == pytest.approx(right["loglik"].iloc[0], abs=1.5 if model == "both" else 0.2)


@pytest.mark.parametrize("directed", [True, False])
def test_estimates_errors_and_the_sd_solve_their_equations(directed):
    network = classes(directed=directed)
    fit = td.fit(network, **MODEL, **PLAIN)
    dense, p, variance = Dense(network, fit.selected), len(fit.selected), fit.block_sd**2
    ties = dense.statistics[:, :, fit.selected.index("edges")]

    def joint(unknowns):
        logits = dense.statistics @ unknowns[:p] + ties * unknowns[p:][network.block_codes[dense.i], None]
        return (
            unknowns[p:] @ unknowns[p:] / (2 * variance)
            - logits.log_softmax(1)[range(len(logits)), dense.outcome].sum()
        )

    found = torch.tensor(np.r_[fit.params, fit.block_effects["intercept"]])
    assert torch.func.grad(joint)(found).abs().max() < 1e-3
    variances = torch.autograd.functional.hessian(joint, found).inverse().diagonal()
    np.testing.assert_allclose(np.r_[fit.bse, fit.block_effects["intercept_sd"]], variances.sqrt(), rtol=1e-3)
    assert variance == pytest.approx(float((found[p:] ** 2 + variances[p:]).mean()), rel=2e-3)


@pytest.mark.slow
def test_the_checked_model_has_intercepts_only_where_blocks_differ(tmp_path):
    alike, different = (td.fit(classes(20, sd=sd, seed=1)) for sd in (0, 0.6))
    assert not hasattr(alike.checked(), "block_sd")
    assert with_code(different, "blocks_differ")
    assert different.checked().block_sd == pytest.approx(0.6, abs=0.2)
    different.report(tmp_path / "report.html", gof=3)
    assert "SD of block intercepts" in (tmp_path / "report.html").read_text("utf-8")


def test_predictions_draws_and_files_use_the_intercepts(tmp_path):
    network = classes(sd=1)
    td.fit(network, **MODEL, **PLAIN).save(tmp_path / "fit.zip")
    fit, pairs = td.load(tmp_path / "fit.zip"), network.pairs_of(np.arange(network.n_nodes))
    seen = np.bincount(network.block_codes[network.ties[:, 0]])
    expected = np.bincount(
        network.block_codes[pairs[:, 0]], fit.predict(network.ids.to_numpy()[pairs])["probability"]
    )
    np.testing.assert_allclose(seen - expected, fit.block_effects["intercept"] / fit.block_sd**2, atol=1e-2)
    drawn = [
        np.bincount(network.block_codes[fit.simulate(0, effects).ties[:, 0]], minlength=12)
        for effects in ("fitted", "new")
    ]
    assert np.corrcoef(drawn[0], seen)[0, 1] > 0.95 > np.corrcoef(drawn[1], seen)[0, 1]


def test_intercepts_need_blocks_to_spare(office):
    for network, terms in ((office, {}), (classes(), {"block_terms": ["class"]})):
        with pytest.raises(td.InputError, match="nothing is left to tell"):
            td.fit(network, block_effects=True, **terms)
