"""Fixed effects that make some pairs certain, alone or with terms."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize

import torchdyad as td
from tests.flows.test_tables import CASES
from tests.support import networks
from tests.support.notices import notice
from torchdyad.data.counts import as_counts
from torchdyad.data.separation import separated_pairs
from torchdyad.engine.latent.descent import Descent

FOLDER = CASES / "fixed-effects-never-end"
KINDS = ["directed", "undirected", "two modes", "counts", "blocks", "waves"]


def test_a_flow_that_the_effects_rule_out_is_set_aside():
    network = td.read_network(FOLDER / "teams.csv", weight="flow", dyadic=["l"], blocks="team")
    fit = td.fit(network, family="poisson", fixed_effects=True, lambdas=[0])
    assert notice(fit, "pairs_set_aside").subjects == ("Q1 → Q3",)
    assert (fit.params["dyadic(l)"], fit.bse["dyadic(l)"]) == approx((-0.97792, 0.04244), abs=1e-5)


def test_ties_that_the_effects_make_certain_are_set_aside():
    network = td.read_network(FOLDER / "friends.csv", FOLDER / "pupils.csv", directed=False, blocks="room")
    fit = td.fit(network, formula='edges + sociality + nodematch("team")', lambdas=[0])
    assert notice(fit, "pairs_set_aside").subjects == ("Q1 – Q4", "Q2 – Q3")
    pairs = np.argwhere(np.triu(network.block_codes[:, None] == network.block_codes, 1))
    team = network.nodes["team"].to_numpy()
    x = np.c_[team[pairs[:, 0]] == team[pairs[:, 1]], np.eye(network.n_nodes)[pairs].sum(1)]
    y, theta = network.adjacency()[pairs[:, 0], pairs[:, 1]], np.zeros(x.shape[1])
    for _ in range(30):
        p = 1 / (1 + np.exp(-x @ theta))
        theta += np.linalg.lstsq(x.T * (p * (1 - p)) @ x, x.T @ (y - p), 1e-12)[0]
    assert fit.params["homophily(team)"] == approx(theta[0], abs=1e-5)


def tiny(kind, seed):
    """A few nodes with few ties, in every third draw only within their groups."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(5, 13))
    nodes = pd.DataFrame({"id": range(n), "g": rng.choice([*"ab"], n), "x": rng.normal(size=n).round(2)})
    group = nodes["g"].to_numpy()

    def matrix():
        ties = (rng.random((n, n)) < rng.uniform(0.15, 0.6)) & ~np.eye(n, dtype=bool)
        return 1 * (ties & ((group[:, None] == group) | bool(seed % 3)))

    if kind == "waves":
        return td.read_network([matrix(), matrix()], nodes, waves=True)
    if kind == "two modes":
        return td.read_network(matrix(), [nodes, nodes], two_mode=True)
    if kind == "blocks":
        return td.read_network(matrix(), nodes.assign(room=np.arange(n) % 2), blocks="room")
    sizes = rng.integers(1, 6, (n, n)) if kind == "counts" else 1
    return td.read_network(matrix() * sizes, nodes, directed=kind != "undirected", weight=True)


def by_linear_programming(network):
    """The pairs on which some direction of the effects, in which no pair's fit worsens, is not zero."""
    n = network.n_nodes
    pairs = np.array(list(itertools.permutations(range(n), 2)))
    pairs = pairs[network.are_dyads(pairs) & (network.directed | (pairs[:, 0] < pairs[:, 1]))]
    design = np.eye(2 * n)[pairs + [0, n * network.directed]].sum(1)
    is_tied = network.adjacency()[pairs[:, 0], pairs[:, 1]] > 0
    gains = design * np.where(is_tied, 1, -1)[:, None]
    level = design[is_tied & (network.values is not None)]
    m = len(pairs)
    best = optimize.linprog(
        np.r_[np.zeros(2 * n), -np.ones(m)],
        np.c_[-gains, np.eye(m)],
        np.zeros(m),
        np.c_[level, np.zeros((len(level), m))],
        np.zeros(len(level)),
        [(None, None)] * (2 * n) + [(0, 1)] * m,
    )
    return pairs[best.x[2 * n :] > 0.5]


@pytest.mark.parametrize("kind", KINDS[:-1])
def test_the_separated_pairs_are_those_of_a_linear_programme(kind):
    found = 0
    for seed in range(25):
        network = as_counts(tiny(kind, seed)) if kind == "counts" else tiny(kind, seed)
        everyone = np.ones((2, network.n_nodes), bool)
        finite = everyone if network.second is None else np.stack([~network.second, network.second])
        pairs = separated_pairs(network, finite)
        assert sorted(pairs.tolist()) == sorted(by_linear_programming(network).tolist())
        found += len(pairs)
    assert found


@pytest.fixture
def passes(monkeypatch):
    """Counts the passes that the search for the effects makes. A stall takes hundreds of thousands."""
    made, run = itertools.count(), Descent.run

    def counted(descent, *arguments):
        def evaluate(*given):
            assert next(made) < 12_000
            return descent.evaluate(*given)

        return run(replace(descent, evaluate=evaluate), *arguments)

    monkeypatch.setattr(Descent, "run", counted)
    return made


@pytest.mark.parametrize("seed", [2, 9])
def test_fixed_effects_converge_when_float32_is_asked_for(seed):
    options = {"fixed_effects": True, "n_lambdas": 4, "max_iter": 30}
    fit = td.fit(networks.office(40, seed), precision=32, **options)
    assert fit.path["converged"].all()
    assert "fixed_in_float64" in [each.code for each in fit.notices]
    np.testing.assert_allclose(fit.params, td.fit(fit.network, **options).params, atol=1e-6)


def test_a_term_that_is_separated_only_beside_the_effects_is_infinite(passes):
    rng = np.random.default_rng(3)
    nodes = pd.DataFrame({"g": rng.choice([*"abc"], 36), "x": rng.normal(size=36).round(3)})
    ties = (rng.random((36, 36)) < 0.4) * (nodes[["g"]].to_numpy() == nodes["g"].to_numpy()) * 1
    fit = td.fit(td.read_network(ties, nodes), fixed_effects=True, refit=True)
    assert dict(fit.params[fit.selected]) == {"homophily(g)": np.inf}
    assert 0 < next(passes) < 2000


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 6))])
@pytest.mark.parametrize("kind", KINDS)
def test_a_tiny_network_soon_gets_an_answer_or_a_reason(kind, seed, passes):
    family = "poisson" if kind == "counts" else "binary"
    try:
        fit = td.fit(tiny(kind, seed), family=family, fixed_effects=True, refit=True, n_lambdas=5)
    except td.InputError as error:
        assert len(str(error).split(". ")) > 1
        return
    estimated = np.isfinite(fit.params[fit.selected])
    assert (fit.bse[fit.selected][estimated] < 50).all()
    assert estimated.all() or {"separation", "infinite_refit", "left_open"} & {
        each.code for each in fit.notices
    }
