"""Fits with terms that depend on other ties, as a user meets them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.dependence.test_terms import Cliques
from tests.support import networks
from tests.support.notices import notice, raising

TRUTH = {"edges": -4.6, "homophily(team)": 1.2, "gwesp(0.5)": 0.8}
TERMS = {"homophily": ["team", "age"], "activity": ["senior"]}


@pytest.fixture(scope="module")
def closed():
    return td.simulate(networks.staff(120), TRUTH, directed=False, closure=True, seed=2)


@pytest.fixture(scope="module")
def path(closed):
    return td.fit(closed, closure=True, n_lambdas=10, mc_tolerance=0.15, **TERMS)


@pytest.fixture(scope="module")
def refit(path):
    return path.select(refit=True)


@pytest.mark.slow
def test_closure_is_selected_and_takes_its_share_from_homophily(closed, path, refit):
    assert (path.selected, path.method, refit.method) == (list(TRUTH), "pseudo-likelihood", "mcmc")
    assert ((refit.params - pd.Series(TRUTH)) / refit.bse).abs().max() < 2.5
    plain = td.fit(closed, refit=True, **TERMS)
    assert plain.params["homophily(team)"] > refit.params["homophily(team)"] + 0.2
    row = path.path.iloc[path.estimate.row]
    assert row["effective_df"] > row["df"] + 0.5
    assert row["bic"] == approx(-2 * row["pseudo_loglik"] + row["effective_df"] * np.log(closed.n_dyads))


def test_without_closure_the_fit_is_exact(office):
    fit = td.fit(office, closure=True, refit=True, n_lambdas=10)
    right = td.fit(office, refit=True, n_lambdas=10)
    assert (fit.selected, fit.method) == (right.selected, "exact")
    assert (fit.llf, *fit.bse.dropna()) == approx((right.llf, *right.bse.dropna()))


def test_every_table_names_its_estimator_and_no_pseudo_likelihood_is_shown_as_a_likelihood(path, refit):
    for text in (path.summary(), path.to_markdown(), path.to_latex()):
        assert "pseudo-likelihood" in text
        assert "log-likelihood" not in text.lower()
    for text in (refit.summary(), refit.to_markdown(), refit.to_latex()):
        assert "MCMC" in text
        assert f"{refit.llf:,.2f}" in text
    table = td.compare({"path": path, "refit": refit})
    assert list(table.frame.loc["BIC"][:2]) == ["", f"{refit.bic:,.2f}"]
    with pytest.raises(td.InputError, match="pseudo-likelihood"):
        td.fit(path.network, formula=path.formula, lambdas=[0], estimate="pseudo").lr_test(
            td.fit(path.network, formula="edges", lambdas=[0])
        )


def test_predictions_are_given_the_rest_and_say_so(closed, refit):
    i, j = closed.ties[np.argmax(closed.degrees[closed.ties].min(1))]
    with raising("given_the_rest"):
        (found,) = refit.predict([closed.ids[[i, j]]])["probability"]
    without = td.read_network(closed.edges[(closed.ties != (i, j)).any(1)], closed.nodes, directed=False)
    change = td.statistics(closed, refit.formula) - td.statistics(without, refit.formula)
    assert np.log(found / (1 - found)) == approx(change @ refit.params[change.index])


def test_draws_have_the_observed_statistics_and_a_saved_fit_gives_the_same(closed, refit, tmp_path):
    refit.save(tmp_path / "fit.zip")
    loaded = td.load(tmp_path / "fit.zip")
    assert loaded.summary() == refit.summary()
    assert loaded.simulate(3).edges.equals(refit.simulate(3).edges)
    drawn = pd.DataFrame([td.statistics(refit.simulate(seed), refit.formula) for seed in range(60)])
    # The estimates have a Monte Carlo error too, which more draws do not lessen.
    allowed = 3.5 * np.hypot(drawn.sem(), 0.15 * drawn.std())
    assert ((drawn.mean() - td.statistics(closed, refit.formula)).abs() < allowed).all()
    assert len(td.plots.chains(loaded).lines) == 4 * len(TRUTH)


def test_an_estimated_decay_is_the_best_of_the_fixed_ones(closed):
    def fit(gwesp, estimate="pseudo"):
        options = {"lambdas": [0], "estimate": estimate, "mc_tolerance": 0.15}
        return td.fit(closed, formula=f'edges + nodematch("team") + {gwesp}', **options)

    decay = fit("gwesp(0.2)").params["gwesp.decay"]
    heights = [fit(f"gwesp({decay + step}, TRUE)").path["pseudo_loglik"].item() for step in (-0.02, 0, 0.02)]
    assert heights[1] > max(heights[::2])
    curved = fit("gwesp(0.2)", "mle")
    assert curved.method == "mcmc"
    assert abs(curved.params["gwesp.decay"] - 0.5) < 3 * curved.bse["gwesp.decay"] < 0.6


def test_a_limit_on_nominations_is_noticed_and_max_ties_mends_the_sender_effect():
    theta = {"edges": -2.2, "sender(senior=True)": 0.8}
    network = td.simulate(networks.staff(80), theta, max_ties=5, seed=1)
    options = {"formula": 'edges + nodeofactor("senior")', "lambdas": [0], "mc_tolerance": 0.2}
    plain, capped = td.fit(network, **options), td.fit(network, max_ties=5, **options)
    assert "sender effects are understated: set max_ties=5" in notice(plain, "perhaps_max_ties")
    assert plain.conf_int().iloc[1]["ci_high"] < 0.8
    assert capped.conf_int().iloc[1]["ci_low"] < 0.8 < capped.conf_int().iloc[1]["ci_high"]
    assert np.bincount(capped.simulate(0).ties[:, 0]).max() == 5


def test_a_users_term_equals_the_built_in_one_and_is_passed_to_load(closed, tmp_path):
    options = {"formula": "edges", "lambdas": [0], "estimate": "pseudo"}
    own, ours = (td.fit(closed, dependence=[term], **options) for term in (Cliques(), "triangle"))
    assert [*own.params, *own.bse] == approx([*ours.params, *ours.bse])
    own.save(tmp_path / "fit.zip")
    with pytest.raises(td.InputError, match="modules="):
        td.load(tmp_path / "fit.zip").top_ties()
    assert td.load(tmp_path / "fit.zip", {"cliques": Cliques()}).top_ties().equals(own.top_ties())


@pytest.mark.parametrize(("given", "name"), [("true", "gwesp(0.5)"), ("0", "gwesp(0)"), ("1", "gwesp(1)")])
@pytest.mark.slow
def test_the_command(closed, cli, given, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    closed.edges.to_csv("edges.csv", index=False)
    flags = ["--edges=edges.csv", "--directed=false", "--mc_tolerance=0.2", "--gof=3", "--second_model=false"]
    assert cli("fit", *flags, "--closure", given, "--n_lambdas=5", "--out=out")[0] == 0
    top, checked = (
        json.loads(Path(f"out{each}/summary.json").read_text("utf-8")) for each in ("", "/checked")
    )
    assert (top["selected"], top["method"], top["loglik"]) == (["edges", name], "pseudo-likelihood", None)
    # At a decay of 1 the model is nearly degenerate: now and then a chain fills up.
    method = "pseudo-likelihood" if given == "1" else "mcmc"
    assert (checked["method"], Path("out/plot_chains.svg").exists()) == (method, method == "mcmc")
    assert "given the rest" in cli("predict", "--fit=out", "--top=2", "--out=top.csv")[1]
