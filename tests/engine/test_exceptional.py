"""Sparse covariates and unobserved dyads are listed pairs, against the dense model."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import optimize, sparse

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense, DenseMixed
from torchdyad.engine.latent.random import RandomEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.partition import Partition
from torchdyad.engine.sums.regions import Sample
from torchdyad.model import DyadModel, Likelihood
from torchdyad.support import thresholds
from torchdyad.terms.loadings import Sparse

KINDS = ["directed", "undirected", "blocks", "two modes"]


def with_siblings(kind, n=40, seed=0):
    """A few siblings, a few unobserved dyads and a nonrespondent, among nodes of a few kinds."""
    rng, nodes = np.random.default_rng(seed), networks.staff(n).drop(columns="age").assign(id=range(n))
    nodes["tags"] = [tuple(tag for tag in "xyz" if rng.random() < 0.4) for _ in range(n)]
    ties = np.argwhere((rng.random((n, n)) < 0.15) & ~np.eye(n, dtype=bool))
    first = np.arange(0, 16, 2)
    siblings = pd.DataFrame({"source": first, "target": n - 2 - first, "weight": rng.uniform(0.5, 2, 8)})
    ties = np.unique(np.r_[ties, siblings.to_numpy(int)[::2, :2]], axis=0)
    options = {"dyadic": {"sibling": siblings}, "unobserved": [(0, n - 2), (1, n - 3)], "nonrespondents": [5]}
    if kind == "two modes":
        ties, nodes = ties[(ties[:, 0] < n // 2) & (ties[:, 1] >= n // 2)], [nodes[: n // 2], nodes[n // 2 :]]
        return td.read_network(ties.tolist(), nodes, two_mode=True, **options)
    if kind == "blocks":
        return td.read_network(ties.tolist(), nodes.assign(room=np.arange(n) % 2), blocks="room", **options)
    return td.read_network(ties.tolist(), nodes, directed=kind == "directed", **options)


def setup(kind, products=True, **options):
    network = with_siblings(kind)
    named = ["dyadic(sibling):homophily(team)"] + ["reciprocity:homophily(team)"] * network.directed
    terms, network = td.terms.build_terms(network, products=named if products else False, **options)
    return DyadModel(terms), network, np.random.default_rng(1).normal(size=len(terms)) / 3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("tile_size", "batches"), [(None, 1), (4, 3)])
def test_listed_pairs_equal_autograd_and_nodes_still_merge(kind, tile_size, batches):
    model, network, theta = setup(kind)
    dense, likelihood = (
        Dense(network, model.terms.names),
        Likelihood(model, network, batches, tile_size=tile_size),
    )
    dyads = likelihood.loss.dyads
    assert dyads.profiles.merged and not dyads.basis.dense
    assert all(isinstance(loading, Sparse) for loading in dyads.basis.sparse) and dyads.exceptional.size < 20
    value, gradient = likelihood.evaluate(theta)
    assert -value == approx(float(dense.loglik(theta)), rel=1e-12)
    assert -gradient == approx(dense.gradient(theta), abs=1e-9)
    assert likelihood.curvature(theta) == approx(dense.information(theta), abs=1e-9)
    assert likelihood.integrate(theta, None)[1:] == approx(gradient + likelihood.statistics)


@pytest.mark.parametrize("kind", KINDS)
def test_they_work_with_merging_by_the_active_terms(kind, monkeypatch):
    monkeypatch.setattr(thresholds, "REGROUPED_DYADS", 1)
    model, network, theta = setup(kind, products=False)
    support = np.array(
        ["tags=x" in name or "(" not in name or "sibling" in name for name in model.terms.names]
    )
    theta, dense, likelihood = theta * support, Dense(network, model.terms.names), Likelihood(model, network)
    assert likelihood.loss.dyads.merged(support).profiles.size <= 6
    assert -likelihood.evaluate(theta)[1] == approx(dense.gradient(theta), abs=1e-9)
    assert likelihood.reference == approx(dense.information(likelihood.null), abs=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("regrouped", [1, 10**9])
@pytest.mark.slow
def test_they_work_with_random_effects(kind, regrouped, monkeypatch):
    monkeypatch.setattr(thresholds, "REGROUPED_DYADS", regrouped)
    model, network, theta = setup(kind, products=False)
    theta *= ["(" not in name or "sibling" in name for name in model.terms.names]
    effects = RandomEffects(np.diag([1.1, 0.6][: len(network.roles)]))
    dense, theta = DenseMixed(network, model.terms.names, effects.covariance), torch.tensor(theta)
    gradient, value = torch.func.grad_and_value(dense.objective)(theta, dense.least(dense.objective, theta))
    found = Loss.of(DyadSum(model, network), effects).evaluate(theta.numpy())
    assert found.values[0] == approx(float(value), abs=1e-7)
    assert found.gradients[0] == approx(gradient.numpy(), abs=1e-3)


def test_the_parts_of_a_partition_add_up():
    model, network, theta = setup("directed")
    parts = [Likelihood(model, network, share=part) for part in Partition(1).split(0.2, 0.6)]
    assert sum(part.n_dyads for part in parts) == network.n_dyads
    assert sum(part.evaluate(theta)[1] for part in parts) == approx(
        Likelihood(model, network).evaluate(theta)[1]
    )


def test_in_a_sample_a_sparse_term_is_exact_and_the_rest_unbiased():
    terms, network = td.terms.build_terms(with_siblings("directed", 200), exclude=["tags"])
    model, theta, k = DyadModel(terms), np.linspace(-2, 0.5, len(terms)), terms.names.index("dyadic(sibling)")
    samples = [Likelihood(model, network, sample=Sample(16, seed)) for seed in range(20)]
    errors = (
        np.array([each.evaluate(theta)[1] for each in samples])
        - Likelihood(model, network).evaluate(theta)[1]
    )
    assert np.abs(errors[:, k]).max() < 1e-10
    assert (np.abs(errors.mean(0)) <= errors.std(0) + 1e-10).all()


@pytest.mark.parametrize(
    "options", [{"cov_type": "dyadic"}, {"random_effects": True}, {"holdout": 0.3}], ids=str
)
def test_a_fit_is_the_same_whether_a_covariate_is_listed_or_tiled(options):
    network = with_siblings("directed")
    tiled = network.dyadic["sibling"].toarray() + 1e-300 * (1 - np.eye(network.n_nodes))
    other = replace(network, dyadic={"sibling": type(network.dyadic["sibling"])(tiled)})
    found, right = (td.fit(each, lambdas=[0], exclude=["tags"], **options) for each in (network, other))
    assert found.problem.dyads.basis.sparse and right.problem.dyads.basis.dense
    assert found.params.to_numpy() == approx(right.params.to_numpy(), abs=1e-4)
    assert found.bse.to_numpy() == approx(right.bse.to_numpy(), rel=1e-3, nan_ok=True)
    assert found.marginal_effects()["estimate"].to_numpy() == approx(
        right.marginal_effects()["estimate"].to_numpy(), abs=1e-4
    )


def test_a_sparse_covariate_on_many_nodes_is_never_dense(tmp_path):
    n, rng = 100_000, np.random.default_rng(0)
    siblings = pd.DataFrame(np.arange(400).reshape(-1, 2), columns=["source", "target"])
    ties = pd.concat([siblings[:60], pd.DataFrame(rng.integers(400, n, (5000, 2)), columns=siblings.columns)])
    network = td.read_network(ties, {"id": range(n)}, directed=False, dyadic={"sibling": siblings})
    fit = td.fit(network, lambdas=[0])
    assert fit.params.sum() == approx(np.log(60 / 140))
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip").network.dyadic["sibling"].nnz == 400


def test_a_likelihood_follows_its_effects():
    model, network, theta = setup("directed")
    first, second = np.random.default_rng(3).normal(size=(2, network.n_nodes, 2))
    likelihood, right = Likelihood(model, network, effects=first), Likelihood(model, network, effects=second)
    before = likelihood.curvature(theta)
    likelihood.effects = second.copy()
    assert before != approx(likelihood.curvature(theta)) == right.curvature(theta)
    likelihood.effects[:] = first
    assert likelihood.curvature(theta) == approx(before)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("listed_cost", [0, 10**6])
def test_a_restricted_dyad_has_only_its_possible_outcomes(kind, listed_cost, monkeypatch, tmp_path):
    monkeypatch.setattr(thresholds, "LISTED_COST", listed_cost)
    network, rng = with_siblings(kind), np.random.default_rng(2)
    ties, n = network.adjacency().toarray(), network.n_nodes
    fixed = (rng.random((n, n)) < 0.1) & network.are_dyads(np.argwhere(ties >= 0)).reshape(n, n)
    fixed[tuple(network.unobserved.T)] = fixed[tuple(network.unobserved.T[::-1])] = False
    fixed = fixed if network.directed else np.triu(fixed) | np.triu(fixed).T
    network = replace(network, structural=sparse.csr_array(fixed * (2 * ties - 1)))
    fit = td.fit(network, lambdas=[0], formula='edges + nodematch("team")' + " + mutual" * network.directed)

    dense = Dense(network, fit.params.index)
    outcomes, (i, j) = (
        np.array([(0, 0), (1, 0), (0, 1), (1, 1)])[: dense.statistics.shape[1]],
        (dense.i, dense.j),
    )
    barred = fixed[i, j, None] & (outcomes[:, 0] != ties[i, j, None])
    barred |= fixed[j, i, None] & (outcomes[:, 1] != ties[j, i, None]) & network.directed

    def loss(theta):
        logits = (dense.statistics @ torch.tensor(theta)).masked_fill(torch.tensor(barred), -np.inf)
        return -float(logits.log_softmax(1).gather(1, dense.outcome[:, None]).sum())

    right = optimize.minimize(loss, np.zeros(len(fit.params)))
    assert fit.params.to_numpy() == approx(right.x, abs=1e-4)
    assert fit.llf == approx(-right.fun) == float(fit.model.log_prob(network).detach())
    assert network.n_dyads == ((~barred).sum(1) > 1).sum()
    fit.save(tmp_path / "fit.zip")
    assert (td.load(tmp_path / "fit.zip").simulate(1).adjacency().toarray() == ties)[fixed].all()


@pytest.mark.parametrize("options", [{}, {"random_effects": True}, {"solver": "minibatch"}], ids=str)
def test_small_blocks_give_the_same_listed_as_in_tiles(options, monkeypatch):
    nodes = networks.staff(240).assign(home=np.r_[np.arange(200) // 5, np.full(40, 99)])
    network = td.simulate(nodes, {"edges": -1, "reciprocity": 1}, blocks="home", heterogeneity=0.5, seed=3)
    listed = td.fit(network, lambdas=[0], **options)
    monkeypatch.setattr(thresholds, "LISTED_NODES", 0)
    tiled = td.fit(network, lambdas=[0], **options)
    assert [each.problem.dyads.exceptional.size for each in (listed, tiled)] == [400, 0]
    assert listed.params.to_numpy() == approx(tiled.params.to_numpy(), abs=1e-4)
    assert listed.bse.to_numpy() == approx(tiled.bse.to_numpy(), rel=1e-3)
