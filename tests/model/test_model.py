"""The likelihood and the simulator, against enumeration and autograd."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import special, stats

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense, tie_design
from torchdyad.engine.families import family_of
from torchdyad.engine.sampling import draw_networks
from torchdyad.engine.sums import workers
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.partition import Partition
from torchdyad.model import DyadModel, Likelihood
from torchdyad.support import thresholds


def setup(network, seed=0, **options):
    terms, network = td.terms.build_terms(network, **options)
    theta = np.random.default_rng(seed).normal(size=len(terms)) / [2 * term.spread for term in terms.entries]
    return DyadModel(terms), network, theta


@pytest.mark.parametrize(("n", "directed"), [(3, True), (4, True), (4, False)])
def test_probabilities_equal_the_density_over_all_graphs(n, directed):
    nodes = networks.staff(n).assign(age=np.random.default_rng(n).normal(size=n))
    products = ["reciprocity:homophily(age)", "reciprocity:homophily(team)"] * directed
    model, network, theta = setup(td.simulate(nodes, {}, directed=directed), products=products)
    design, names = tie_design(network, model.terms.names), np.array(model.terms.names)
    slots = np.array(list((itertools.permutations if directed else itertools.combinations)(range(n), 2)))
    graphs = np.zeros((2 ** len(slots), n, n))
    graphs[:, slots[:, 0], slots[:, 1]] = list(itertools.product([0, 1], repeat=len(slots)))
    both = np.char.startswith(names, "reciprocity")
    statistics = np.where(
        both,
        np.einsum("gij,gji,ijp->gp", graphs, graphs, design) / 2,
        np.einsum("gij,ijp->gp", graphs, design),
    )
    density = special.log_softmax(statistics @ theta)
    for g in np.random.default_rng(0).permutation(len(graphs))[:64]:
        value, gradient = Likelihood(model, replace(network, ties=np.argwhere(graphs[g]))).evaluate(theta)
        assert -value == approx(density[g], abs=1e-11)
        assert -gradient == approx(statistics[g] - np.exp(density) @ statistics, abs=1e-11)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("guarded", [True, False])
def test_the_fast_forms_of_a_family_equal_its_definitions(directed, guarded):
    family, reciprocity = family_of(directed), torch.tensor(1.3, dtype=torch.float64)
    work = 3 * torch.tensor(np.random.default_rng(0).normal(size=(family.layers, 4, 5)))
    logits = family.outcome_logits(list(work[-family.sides :].clone()), reciprocity)
    chances, ties = family.probabilities(logits)[..., 1:], logits.new_tensor(family.outcomes)
    channels, means = family.channels(ties), family.means(logits).movedim(-1, 0)
    values = family.values_(work, reciprocity, guarded)
    torch.testing.assert_close(values, torch.cat([family.log_z(logits)[None], means]))
    products = torch.stack([chances @ (channels[:, a] * channels[:, b]) for a, b in family.pairs])
    torch.testing.assert_close(family.covariances(means), products - family.squares(means))
    torch.testing.assert_close(
        family.tie_probabilities(means), (chances @ ties).movedim(-1, 0)[: family.sides]
    )
    torch.testing.assert_close(family.log_prob(logits, ties[-1]).exp(), chances[..., -1])


def test_forward_gives_the_logits_of_the_definition():
    network = td.simulate(networks.staff(5), {})
    model, network, theta = setup(network, homophily=["team"], sender=["age"], receiver=["senior"])
    model.theta.data = torch.tensor(theta)
    a, b = network.nodes.iloc[0], network.nodes.iloc[1]
    loading = [1, 2, a.team == b.team, a.age, a.senior == "True", b.age, b.senior == "True"]
    right = Dense(network, model.terms.names).statistics[0, 1:] @ model.theta
    torch.testing.assert_close(model(torch.tensor(np.array(loading, float))), right)
    assert "A" in dict(model.named_buffers())


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize(("covariate", "unobserved"), [(False, False), (False, True), (True, True)])
@pytest.mark.parametrize(("tile_size", "batches", "merge"), [(None, 1, True), (5, 3, True), (17, 1, False)])
def test_gradient_and_information_equal_autograd(directed, covariate, unobserved, tile_size, batches, merge):
    model, network, theta = setup(networks.mixed(directed, covariate=covariate, unobserved=unobserved))
    dense, likelihood = (
        Dense(network, model.terms.names),
        Likelihood(model, network, batches, tile_size=tile_size, merge=merge),
    )
    value, gradient = likelihood.evaluate(theta)
    assert likelihood.loss.dyads.profiles.merged == (merge and not covariate)
    assert -value == approx(float(dense.loglik(theta)), rel=1e-12)
    assert -gradient == approx(dense.gradient(theta), rel=1e-9, abs=1e-9)
    assert likelihood.curvature(theta) == approx(dense.information(theta), rel=1e-8, abs=1e-8)
    assert sum(likelihood.evaluate(theta, batch)[1] for batch in range(batches)) == approx(gradient, abs=1e-8)


@pytest.mark.parametrize("kind", networks.KINDS)
@pytest.mark.parametrize(("tile_size", "batches"), [(None, 1), (5, 2)])
def test_every_kind_of_term_and_network_equals_autograd(kind, tile_size, batches, monkeypatch):
    monkeypatch.setattr(thresholds, "PACKED_NODES", 17)
    network, options = networks.of_kind(kind)
    model, network, theta = setup(network, **options)
    dense, likelihood = (
        Dense(network, model.terms.names),
        Likelihood(model, network, batches, tile_size=tile_size),
    )
    value, gradient = likelihood.evaluate(theta)
    assert likelihood.n_dyads == len(dense.i)
    assert -value == approx(float(dense.loglik(theta)), rel=1e-12)
    assert -gradient == approx(dense.gradient(theta), rel=1e-9, abs=1e-8)
    assert likelihood.curvature(theta) == approx(dense.information(theta), rel=1e-8, abs=1e-6)
    model.theta.data = torch.tensor(theta)
    assert model.log_prob(network).item() == approx(-value, rel=1e-12)
    pairs = network.ids.to_numpy()[np.c_[dense.j, dense.i]]
    torch.testing.assert_close(model.log_prob(network, pairs), dense.logliks(theta))


@pytest.mark.parametrize("directed", [True, False])
def test_merging_by_the_active_terms_is_exact(directed, monkeypatch):
    monkeypatch.setattr(thresholds, "REGROUPED_DYADS", 1)
    model, network, theta = setup(
        networks.mixed(directed, 60, covariate=False, unobserved=False), homophily=["tags", "team"]
    )
    names = np.array(model.terms.names)
    support = np.array(["tags=x" in name or "(" not in name or name == "homophily(team)" for name in names])
    theta, dense, likelihood = (
        theta * support,
        Dense(network, list(names)),
        Likelihood(model, network, tile_size=3),
    )
    assert len(likelihood.merged_by(support).basis.first) <= 6
    value, gradient = likelihood.evaluate(theta)
    assert (-value, -gradient) == (
        approx(float(dense.loglik(theta))),
        approx(dense.gradient(theta), abs=1e-8),
    )
    block = np.ix_(support, support)
    assert likelihood.information_of(theta, support)[block] == approx(dense.information(theta)[block])
    assert likelihood.reference == approx(dense.information(likelihood.null), abs=1e-7)


def test_a_likelihood_follows_its_similarities(office):
    model, network, theta = setup(office, homophily={"age": "mahalanobis"})
    likelihood = Likelihood(model, network)
    before = likelihood.evaluate(theta)[0]
    model.terms.parts[0].projection.data.mul_(3)
    assert before != likelihood.evaluate(theta)[0] == Likelihood(model, network).evaluate(theta)[0]


@pytest.mark.parametrize("kind", ["directed", "undirected", "blocks", "two modes"])
@pytest.mark.slow
def test_the_linear_sampler_draws_what_the_tiles_draw(kind, monkeypatch):
    network, options = networks.of_kind(kind)
    model, network, theta = setup(network, **options | {"products": False})
    theta = np.where(np.array(model.terms.names) == "edges", -1, theta / 3)
    dense, draws = Dense(network, model.terms.names), 150
    expected = draws * dense.probabilities(theta).numpy()
    monkeypatch.setattr(thresholds, "THINNED_NODES", 0)
    monkeypatch.setattr(thresholds, "CANDIDATE_COST", 0)
    monkeypatch.delattr(DyadSum, "scan")
    counts = np.zeros_like(expected)
    for draw in itertools.islice(draw_networks(model, network, theta, np.random.default_rng(0)), draws):
        x = draw.adjacency().toarray().astype(int)
        outcomes = x[dense.i, dense.j] + 2 * x[dense.j, dense.i] * network.directed
        counts[np.arange(len(outcomes)), outcomes] += 1
        assert draw.n_edges == (outcomes > 0).sum() + (outcomes == 3).sum()
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), expected.size - len(expected)) > 0.001


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("size", [30, 2000])
def test_huge_logits_do_not_overflow(directed, size):
    model, network, theta = setup(networks.mixed(directed))
    theta, dense = np.abs(theta) * size, Dense(network, model.terms.names)
    value, gradient = Likelihood(model, network).evaluate(theta)
    assert -value == approx(float(dense.loglik(theta)), rel=1e-12)
    assert -gradient == approx(dense.gradient(theta), abs=1e-7)


def test_threads_give_the_sums_of_one(monkeypatch):
    model, network, theta = setup(networks.mixed())
    monkeypatch.setattr(thresholds, "DYADS_A_THREAD", 1)
    monkeypatch.setattr(workers, "available", lambda: 3)
    threads, dense, likelihood = (
        torch.get_num_threads(),
        Dense(network, model.terms.names),
        Likelihood(model, network, tile_size=4),
    )
    assert -likelihood.evaluate(theta)[1] == approx(dense.gradient(theta), abs=1e-9)
    assert likelihood.curvature(theta) == approx(dense.information(theta), abs=1e-7)
    assert torch.get_num_threads() == threads


def test_shares_partition_the_dyads():
    model, network, theta = setup(networks.mixed(n=60))
    parts = [Likelihood(model, network, tile_size=20, share=share) for share in Partition(1).split(0.2, 0.5)]
    assert sum(part.n_dyads for part in parts) == network.n_dyads
    assert parts[0].n_dyads / network.n_dyads == approx(0.3, abs=0.04)
    assert sum(part.evaluate(theta)[0] for part in parts) == approx(
        Likelihood(model, network).evaluate(theta)[0]
    )


@pytest.mark.parametrize("directed", [True, False])
def test_simulated_outcomes_have_the_model_probabilities(directed):
    model, network, theta = setup(
        td.simulate(networks.staff(6).assign(age=np.arange(6) / 5), {}, directed=directed)
    )
    dense, draws = Dense(network, model.terms.names), 1500
    expected = draws * dense.probabilities(theta).numpy()
    counts = np.zeros_like(expected)
    for draw in itertools.islice(draw_networks(model, network, theta, np.random.default_rng(0)), draws):
        x = np.zeros((6, 6), int)
        x[tuple(draw.ties.T)] = 1
        counts[np.arange(15), x[dense.i, dense.j] + 2 * x[dense.j, dense.i]] += 1
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), expected.size - 15) > 0.001


def test_simulation_is_seeded_and_checks_its_terms():
    first, again, other = (
        td.simulate(networks.staff(), networks.TRUTH, seed=seed).edges for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
    with pytest.raises(td.InputError, match="Did you mean 'homophily\\(age\\)'"):
        td.simulate(networks.staff(), {"homophily(ages)": 1})
