"""A vocabulary's terms: tiles that list the cells which share a word, against dense products."""

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx

import torchdyad as td
from tests.support.notices import notice
from torchdyad.engine.design import basis, shared
from torchdyad.engine.loss import Loss
from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.dyads import DyadSum


def papers(n=70, words=12, **reading):
    rng = np.random.default_rng(0)
    lists = [[f"w{k}" for k in rng.choice(words, 3, replace=False)] for _ in range(n)]
    lists[1] = lists[0]
    ties = (rng.random((n, n)) < 0.08) & ~np.eye(n, dtype=bool)
    nodes = pd.DataFrame({"words": lists, "year": np.r_[1.0, 1.0, rng.integers(5, size=n - 2)]})
    return td.read_network(pd.DataFrame(np.argwhere(ties), columns=["source", "target"]), nodes, **reading)


@pytest.mark.parametrize(
    ("reading", "options"),
    [
        ({"directed": False}, {"activity": []}),
        ({"directed": False}, {"homophily": {"words": None, "year": None}, "activity": ["words", "year"]}),
        ({}, {"homophily": {"words": "match_level", "year": None}, "sender": ["year"], "receiver": []}),
        ({"nonrespondents": [5], "unobserved": [(2, 3)]}, {"sender": [], "receiver": ["year"]}),
        ({"directed": False}, {"activity": [], "mixing": ["year"], "categorical": ["year"]}),
    ],
)
def test_lists_give_the_sums_of_dense_products(reading, options, monkeypatch):
    terms, network = td.terms.build_terms(
        papers(**reading), **{"homophily": {"words": "match_level"}} | options
    )
    theta = np.random.default_rng(1).normal(0, 0.2, len(terms))
    results = []
    for rare in (False, True):
        monkeypatch.setattr(basis, "are_rare", lambda present, rare=rare: rare)
        monkeypatch.setattr(basis, "are_sparse", lambda present, rare=rare: rare)
        objective = LossObjective(Loss.of(DyadSum(td.model.DyadModel(terms), network, tile_size=24)))
        value, gradient = objective.evaluate(theta)
        results.append(np.r_[value, gradient, objective.curvature(theta).ravel()])
        assert (objective.loss.dyads.tiles[0].shared is not None) == rare
    assert results[1] == approx(results[0], abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"refit": True, "holdout": 0.2}, {"random_effects": True}])
def test_a_fit_is_the_same_either_way(options, monkeypatch):
    options = {"homophily": {"words": "match_level"}, "activity": [], "lambdas": [1.0]} | options
    network = papers(directed=False)
    right = td.fit(network, **options)
    monkeypatch.setattr(basis, "are_rare", lambda present: True)
    monkeypatch.setattr(basis, "are_sparse", lambda present: True)
    pd.testing.assert_frame_equal(td.fit(network, **options).own_table(), right.own_table(), atol=1e-5)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("kept", [0, 6])
def test_listed_pairs_give_the_same_sums_from_their_shared_factors(directed, kept, monkeypatch):
    monkeypatch.setattr(shared, "_MOST_KEPT", kept)
    terms, network = td.terms.build_terms(papers(directed=directed, unobserved=[(2, 3)]), closure=True)
    theta = np.random.default_rng(1).normal(0, 0.1, len(terms))
    results = []
    for listed in (False, True):
        monkeypatch.setattr(basis, "are_sparse", lambda present, listed=listed: listed)
        objective = LossObjective(Loss.of(DyadSum(td.model.DyadModel(terms), network, tile_size=24)))
        value, gradient = objective.evaluate(theta)
        results.append(np.r_[value, gradient, objective.curvature(theta).ravel()])
        assert (objective.loss.dyads.every_block[-1].shared is not None) == listed
    assert results[1] == approx(results[0], abs=1e-8)


def test_only_many_rare_factors_are_listed():
    rng = np.random.default_rng(0)
    assert shared.are_rare(rng.random((500, 1000)) < 0.02)
    assert not shared.are_rare(rng.random((500, 1000)) < 0.5)
    assert not shared.are_rare(rng.random((500, 20)) < 0.02)


@pytest.mark.parametrize("mark", [";", ", "])
def test_a_column_of_many_joined_words_is_tags(mark):
    rng = np.random.default_rng(0)
    lists = [[f"word{k}" for k in rng.choice(400, 18, replace=False)] for _ in range(100)]
    nodes = pd.DataFrame({"w": [mark.join(each) for each in lists]})
    network = td.read_network([(0, 1)], nodes)
    assert list(network.nodes["w"]) == [tuple(sorted(each)) for each in lists]
    assert notice(network, "several_ticks")


def test_many_places_are_not_taken_for_words():
    places = [f"Town {k % 150}, County {k % 30}, State {k % 5}" for k in range(400)]
    assert list(td.read_network([(0, 1)], pd.DataFrame({"home": places})).nodes["home"]) == places


def test_wide_features_are_gathered_in_pieces(monkeypatch):
    sizes = []

    class Spy(td.similarity.Cosine):
        def paired(self, a, b):
            sizes.append(a.numel())
            return super().paired(a, b)

    monkeypatch.setattr(basis, "_MOST_GATHERED", 1200)
    network = papers(directed=False)
    options = {"homophily": {"words": Spy()}, "activity": [], "closure": True, "estimate": "pseudo"}
    with torch.no_grad():
        td.fit(network, lambdas=[0], **options)
    assert max(sizes) == 1200
