"""Scores on held-out dyads, on the user's own pairs and on a last wave, each against its definition."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import torchdyad as td
from tests.support import networks
from tests.support.notices import raising
from tests.waves.panels import matrices
from torchdyad.estimators.ranking import Ranking
from torchdyad.results.predicting import held_out_partition

TERMS = {"homophily": ["team"], "lambdas": [0], "exclude": ["age", "senior"]}


def by_definition(scores, tied):
    ties, others = scores[tied, None], scores[~tied]
    higher, level = (others > ties).sum(1), (others == ties).sum(1)
    return {
        "average_precision": np.mean([tied[scores >= score].mean() for score in ties[:, 0]]),
        "auc": ((ties > others) + (ties == others) / 2).mean(),
        "hits@10": (ties > np.sort(others)[-10]).mean(),
        "mrr": (1 / (1 + higher + level / 2)).mean(),
    }


def assert_scores(scores, predicted, tied):
    right = by_definition(np.asarray(predicted, np.float32), np.asarray(tied) > 0)
    assert {name: scores[name] for name in right} == approx(right)


@pytest.mark.parametrize("seed", range(5))
def test_rankings_with_many_equal_scores(seed):
    rng = np.random.default_rng(seed)
    tied = rng.random(200) < 0.3
    scores = rng.integers(3 + 10 * seed, size=200) + 2.0 * tied
    assert_scores(Ranking.of(scores, tied).scores(), scores, tied)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("options", [{}, {"closure": True, "estimate": "pseudo"}, {"random_effects": True}])
def test_holdout_scores_all_its_dyads_by_a_fit_that_never_saw_them(directed, options):
    """The same dyads, declared unobserved, give the same estimates and the same chances."""
    network = networks.uneven(50, directed=directed, sd=0.5)
    fit = td.fit(network, holdout=0.25, **TERMS, **options)
    pairs = network.pairs_of(np.arange(50))
    pairs = pairs[held_out_partition(fit).contains(network, pairs) & (directed | (pairs[:, 0] < pairs[:, 1]))]
    ids, tied = network.ids.to_numpy()[pairs], network.adjacency()[tuple(pairs.T)]
    blind = td.fit(network, test=(ids, tied), **TERMS, **options)
    assert blind.network.n_edges == network.n_edges - tied.sum()
    assert list(fit.params) == approx(list(blind.params), abs=1e-4)
    predicted = blind.predict(ids)["probability"]
    assert_scores(blind.held_out, predicted, tied)
    assert blind.held_out["loglik"] == approx(np.log(np.where(tied, predicted, 1 - predicted)).sum())
    for name in ("ties", "auc", "average_precision", "mrr"):
        assert fit.held_out[name] == approx(blind.held_out[name], abs=2e-3)


def labelled(network, seed):
    rng = np.random.default_rng(seed)
    ties = network.ties[network.ties.sum(1) % 8 == seed]
    others = network.pairs_of(np.arange(network.n_nodes))
    others = others[(others.sum(1) % 8 == seed) & (network.adjacency()[tuple(others.T)] == 0)]
    pairs = network.ids.to_numpy()[np.r_[ties, rng.permutation(others)[: len(ties)]]]
    return pd.DataFrame(pairs, columns=["source", "target"]).assign(tied=np.repeat([1, 0], len(ties)))


@pytest.mark.parametrize("options", [{}, {"random_effects": True}, {"family": "poisson"}])
def test_lambda_is_chosen_on_the_validation_pairs(office, options, tmp_path):
    validation, test = labelled(office, 1), labelled(office, 2)
    test.to_csv(tmp_path / "test.csv", index=False)
    sets = {"validation": validation, "test": tmp_path / "test.csv"}
    fit = td.fit(office, criterion="validation", n_lambdas=6, **sets, **options)
    assert fit.lam == fit.path["lambda"][fit.path["validation"].idxmin()]
    assert fit.held_out == fit.evaluate(test[["source", "target"]], test["tied"])
    if "family" not in options:
        chances = fit.predict(validation[["source", "target"]])["probability"]
        odds = 2 * fit.network.n_dyads / fit.network.n_edges - 1
        right = -2 * np.where(validation["tied"], np.log(chances), odds * np.log1p(-chances)).sum()
        assert fit.path["validation"].min() == approx(right, rel=2e-3)
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip").held_out == fit.held_out
    fit.report(tmp_path / "report.html", gof=0)


def test_pairs_that_cannot_serve_are_refused(office):
    pairs = labelled(office, 1)
    for options, reason in [
        ({"criterion": "validation"}, "needs the pairs"),
        ({"validation": pairs, "test": pairs}, "in common"),
        ({"test": pairs, "holdout": 0.1}, "Use one"),
        ({"test": pairs[["source", "target"]]}, "source, target and tied"),
        ({"test": pairs.query("tied == 1")}, "both ties and pairs"),
        ({"test": pairs.assign(tied=2)}, "0 or 1, and is '2' for pair 1"),
        ({"holdout_wave": True}, "read with `waves`"),
    ]:
        with pytest.raises(td.InputError, match=reason):
            td.fit(office, **options)


def test_scoring_ties_that_were_fitted_gets_a_notice(office, fitted):
    pairs = labelled(office, 1)
    with raising("scored_on_fitted_ties"):
        fitted.evaluate(pairs[["source", "target"]], pairs["tied"])


def test_with_waves_the_last_is_forecast(tmp_path):
    people, waves = matrices(24, 3, 0)
    options = {"homophily": ["team"], "sender": [], "receiver": [], "lambdas": [0]}
    fit = td.fit(td.read_network(waves, people, waves=True), holdout=0.2, **options)
    earlier = td.fit(td.read_network(waves[:2], people, waves=True), **options)
    assert fit.params.equals(earlier.params)
    pairs = np.argwhere(~np.eye(24, dtype=bool))
    predicted = earlier.predict(earlier.network.ids.to_numpy()[pairs])["probability"]
    assert_scores(fit.held_out, predicted, np.asarray(waves[2])[tuple(pairs.T)])
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip").held_out == fit.held_out
    fit.report(tmp_path / "report.html", gof=0)
