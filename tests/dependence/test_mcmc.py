"""The sampler and the MLE: against every network on a few nodes, and against ergm."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special

import torchdyad as td
from tests.dependence.enumeration import Enumeration
from tests.support.notices import notice
from torchdyad.dependence import ties
from torchdyad.engine.mcmc import search
from torchdyad.engine.mcmc.chains import Chains, autocorrelation_times
from torchdyad.engine.mcmc.sampler import Sampler
from torchdyad.support import thresholds

TIES = [(0, 1), (0, 2), (1, 2), (2, 3), (3, 5), (0, 4)]
FIRM = " + ".join(f'nodematch("{name}")' for name in ("office", "status", "gender", "practice"))


@pytest.mark.parametrize(
    ("n", "directed", "most", "as_if_large"),
    [
        (6, False, None, False),
        (6, False, 3, False),
        (4, True, None, False),
        (4, True, 2, False),
        (6, False, None, True),
        (4, True, None, True),
    ],
)
def test_the_sampler_has_the_means_and_variances_of_all_networks(n, directed, most, as_if_large, monkeypatch):
    if as_if_large:
        monkeypatch.setattr(ties, "_MOST_WORDS", 0)
        monkeypatch.setattr(thresholds, "CACHED_NODES", 0)
    every = Enumeration(n, directed, most)
    terms, network = td.terms.build_terms(
        every.network([(0, 1), (2, 3)]), formula=every.formula(), max_ties=most
    )
    theta, s = np.array([0.8] * directed + [-1.2, 0.6, 0.4]), every.statistics(every.x, 0.5)
    chances, sampler = special.softmax(s @ theta), Sampler(terms, network)
    drawn = Chains(sampler, network.ties, n * n, np.random.default_rng(0)).run(sampler.at(theta), 10_000, 41)
    for found, right in ((drawn, chances @ s), (drawn**2, chances @ s**2)):
        errors = np.sqrt(found.var((0, 1)) * autocorrelation_times(found) / 40_000)
        assert (np.abs(found.mean((0, 1)) - right) < 4 * errors).all()
        assert (errors < 0.02 * right).all()


@pytest.mark.parametrize(("most", "unobserved"), [(None, None), (4, None), (None, [(1, 3), (4, 5)])])
def test_the_mle_its_errors_and_its_likelihood_equal_those_by_enumeration(most, unobserved):
    every = Enumeration(6, False, most)
    network = every.network(TIES, unobserved=unobserved)
    theta, errors, loglik = every.mle(network)
    fit = td.fit(network, formula=every.formula(), lambdas=[0], max_ties=most, mc_tolerance=0.01)
    assert fit.method == "mcmc"
    assert (np.abs(fit.params - theta) < 4 * fit.mc_error).all()
    assert (fit.mc_error <= 0.01 * fit.bse).all()
    assert list(fit.bse) == approx(errors, rel=0.06)
    assert fit.llf == approx(loglik, abs=0.04)
    assert fit.aic == approx(6 - 2 * fit.llf)


def test_a_search_that_runs_out_of_steps_gives_a_rougher_mle_and_says_so(monkeypatch):
    monkeypatch.setattr(search, "_STEPS", 1.5e4)
    monkeypatch.setattr(search, "_STEPS_A_TIE", 0)
    every = Enumeration(6, False)
    fit = td.fit(every.network(TIES), formula=every.formula(), lambdas=[0], mc_tolerance=0.05)
    assert fit.method == "mcmc"
    assert notice(fit, "rough_mle")
    assert 0.05 < (fit.mc_error / fit.bse).max() <= 0.1
    assert (np.abs(fit.params - every.mle(fit.network)[0]) < 4 * fit.mc_error).all()


def test_a_seed_repeats_the_mle_and_the_monte_carlo_error_is_the_spread_over_seeds():
    every = Enumeration(6, False)
    options = {"formula": every.formula(), "lambdas": [0], "mc_tolerance": 0.1}
    fits = [td.fit(every.network(TIES), seed=seed, **options) for seed in (0, *range(16))]
    assert fits[0].params.equals(fits[1].params)
    gaps = [(fit.params - every.mle(fit.network)[0]) / fit.mc_error for fit in fits[1:2]]
    right = fits[1].params - gaps[0] * fits[1].mc_error
    assert 0.6 < np.sqrt(np.mean([((fit.params - right) / fit.mc_error) ** 2 for fit in fits[1:]])) < 1.5


@pytest.mark.parametrize("directed", [False, True])
def test_the_pseudo_likelihood_is_that_of_each_dyad_given_the_others(directed):
    every, n = Enumeration(3, directed), 14
    every.n, every.team = n, np.arange(n) % 2
    network = every.network(np.argwhere(np.random.default_rng(1).random((n, n)) < 0.2).tolist())
    fit = td.fit(network, formula=every.formula(), lambdas=[0], estimate="pseudo")
    x, total, score = network.adjacency().toarray(), 0, 0
    for i, j in itertools.combinations(range(n), 2):
        others = np.stack([x] * (2 + 2 * directed))
        others[:, i, j], others[:, j, i] = ([0, 1, 0, 1], [0, 0, 1, 1]) if directed else ([0, 1], [0, 1])
        gaps = every.statistics(others, 0.5) - every.statistics(x, 0.5)
        total, score = (
            total - special.logsumexp(gaps @ fit.params),
            score + special.softmax(gaps @ fit.params) @ gaps,
        )
    assert score == approx(0, abs=1e-6)
    assert fit.path["pseudo_loglik"].item() == approx(total)
    assert fit.model.log_prob(network).item() == approx(total)
    assert fit.method == "pseudo-likelihood"
    assert np.isnan([fit.llf, fit.aic, fit.bic, fit.path["loglik"].item()]).all()


def test_a_search_without_effects_resumes_from_its_checkpoint(tmp_path):
    every = Enumeration(6, False)
    options = {"formula": every.formula(), "lambdas": [0], "checkpoint": str(tmp_path)}
    first = td.fit(every.network(TIES), **options)
    resumed = td.fit(every.network(TIES), resume=True, **options)
    assert resumed.params.equals(first.params)
    assert resumed.llf == first.llf


def test_a_degenerate_model_keeps_the_pseudo_likelihood_and_says_so(shared, tmp_path):
    network = td.read_network(shared / "data/lazega/friendship.csv", directed=False)
    fit = td.fit(network, formula="edges + triangle", lambdas=[0], estimate="mle")
    assert fit.method == "pseudo-likelihood"
    assert "degenerate" in notice(fit, "no_mle")
    assert "gwesp" in notice(fit, "no_mle")
    with pytest.raises(td.InputError, match="degenerate"):
        fit.simulate(0)
    fit.report(tmp_path / "report.html", second_model=False)
    assert "There is no goodness of fit" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("model", "loglik"),
    [("undirected, pseudo-likelihood", None), ("undirected", -805.0), ("directed", -1185.5)],
)
@pytest.mark.slow
def test_lazega_equals_ergm(shared, model, loglik):
    right = pd.read_csv(shared / "reference/lazega_dependence.csv").query("model == @model")
    files, directed = (
        (shared / f"data/lazega/{name}.csv" for name in ("friendship", "nodes")),
        model == "directed",
    )
    formula = f'edges + {"mutual + " * directed}{FIRM} + absdiff("years") + gwesp(0.5, fixed=TRUE)'
    options = {"formula": formula, "lambdas": [0], "estimate": "mle" if loglik else "pseudo"}
    fit = td.fit(td.read_network(*files, directed=directed), **options)
    found = fit.own_table().loc[["edges", *fit.params.index.drop("edges")]]
    gaps = np.abs(found["estimate"].to_numpy() - right["estimate"])
    if loglik:
        assert (gaps < 0.2 * right["std_error"]).all()
        assert list(found["std_error"]) == approx(list(right["std_error"]), rel=0.15)
        assert fit.llf == approx(loglik, abs=0.5 + 3 * fit.estimate.loglik_error)
        assert fit.estimate.loglik_error < 0.4
    else:
        assert gaps.max() < 1e-5
        assert found["std_error"].iloc[-1] > 1.2 * right["std_error"].iloc[-1], "R's are not corrected"


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize(("n", "edges", "gwesp"), [(150, -4.0, 0.4), (36, 0.5, 0.1)])
def test_bits_and_lists_make_the_same_chain(directed, n, edges, gwesp, monkeypatch):
    """With 150 nodes, a row of bits has three words. In the dense network, a list fills two vectors."""
    nodes = pd.DataFrame({"id": range(n)})
    theta = {"edges": edges, "gwesp(0.5)": gwesp, "gwdsp(0.5)": -0.02}
    options = {"formula": "edges + gwesp(0.5, fixed=TRUE) + gwdsp(0.5, fixed=TRUE)", "directed": directed}
    by_bits = td.simulate(nodes, theta, **options)
    monkeypatch.setattr(ties, "_MOST_WORDS", 0)
    assert by_bits.n_edges > 100
    assert np.array_equal(td.simulate(nodes, theta, **options).ties, by_bits.ties)
