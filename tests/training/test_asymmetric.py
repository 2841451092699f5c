"""Learned scores that are not symmetric."""

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import special

import torchdyad as td
from tests.training.encoders import COLUMNS, QUICK, toy


def in_a_cycle(n=150):
    """Each of three groups sends its ties to the next."""
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=n)
    x = np.eye(3, 6)[group] + 0.2 * rng.normal(size=(n, 6))
    ties = rng.random((n, n)) < np.where((group[:, None] + 1) % 3 == group, 0.2, 0.01)
    return ties & ~np.eye(n, dtype=bool), pd.DataFrame(x, columns=COLUMNS)


def test_two_towers_learn_what_no_symmetric_score_can():
    network = td.read_network(*in_a_cycle())
    options = QUICK | {"homophily": [], "sender": [], "receiver": [], "learn_epochs": 12, "holdout": 0.2}
    fit = td.fit(network, affinity={"f": "two_tower"}, reciprocity=False, **options)
    assert fit.held_out["auc"] > 0.78
    (feature, module), (edges, effect) = fit.terms.similarities[0], fit.params
    x = fit.terms.inputs(network.nodes)[feature]
    right = special.expit(edges + effect * module(x, x).numpy())[[3, 8], [8, 3]]
    assert list(fit.predict([(3, 8), (8, 3), (1, 2)])["probability"][:2]) == approx(right)
    with pytest.raises(td.InputError, match="an undirected tie has no sender"):
        td.fit(toy(), affinity=["f"], **QUICK)


def test_between_two_modes_a_score_need_not_be_symmetric_and_each_has_its_columns():
    class Two(td.similarity.Similarity):
        def __init__(self):
            super().__init__()
            self.left, self.right = torch.nn.Linear(6, 4), torch.nn.Linear(6, 4)

        def forward(self, a, b):
            return torch.tanh(self.left(a) @ self.right(b).T)

    ties, nodes = in_a_cycle()
    edges = pd.DataFrame(np.argwhere(ties), columns=["source", "target"]).query("source < 75 <= target")
    options = QUICK | {"sender": [], "receiver": [], "learn_epochs": 8}
    shared = td.read_network(edges, [nodes[:75], nodes[75:]], two_mode=True)
    assert td.fit(shared, homophily={"f": Two()}, **options).pvalues["homophily(f)"] < 0.001
    own = td.read_network(edges, [nodes[:75], nodes[75:].add_prefix("t")], two_mode=True)
    fit = td.fit(own, affinity=["f"], homophily=[], **options | {"groups": {"f": list(own.nodes)}})
    assert (fit.network.n_nodes, fit.pvalues["affinity(f)"] < 0.001) == (150, True)
