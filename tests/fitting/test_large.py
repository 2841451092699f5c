"""What large networks get: a sample of dyads on request, and rough points off the chosen one."""

import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import linalg

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense
from tests.support.notices import notice, raising
from torchdyad.engine.sums.regions import Sample
from torchdyad.model import DyadModel, Likelihood
from torchdyad.optim.sketched import Surrogate
from torchdyad.support import thresholds

THETA = {"reciprocity": 1.5, "edges": -5.5, "homophily(age)": 1.5, "homophily(team)": 1.2}
TERMS = {"homophily": ["age", "team"], "sender": ["senior"], "receiver": []}


@pytest.fixture(scope="module")
def town():
    return td.simulate(networks.staff(600), THETA)


@pytest.mark.parametrize("kind", ["one mode", "blocks", "two modes"])
def test_a_sample_is_unbiased(town, kind):
    nodes = town.nodes.assign(
        half=np.arange(600) < 450, tags=[("rare",) * (k % 100 == 0) for k in range(600)]
    )
    if kind == "two modes":
        edges = town.edges[(town.ties[:, 0] < 200) & (town.ties[:, 1] >= 200)]
        network = td.read_network(edges, [nodes[:200], nodes[200:]], two_mode=True)
    else:
        network = td.read_network(town.edges, nodes, blocks="half" if kind == "blocks" else None)
    terms, network = td.terms.build_terms(network, homophily=["age", "tags"], sender=["senior"], receiver=[])
    model, theta = DyadModel(terms), np.linspace(-2, 0.5, len(terms))
    exact = Likelihood(model, network)
    samples = [Likelihood(model, network, sample=Sample(32, seed)) for seed in range(20)]
    errors = np.array([sample.evaluate(theta)[1] for sample in samples]) - exact.evaluate(theta)[1]
    assert samples[0].size < Likelihood(model, network, merge=False).size / 4
    assert (np.abs(errors.mean(0)) < errors.std(0)).all()


def test_the_monte_carlo_error_is_the_spread_over_seeds(town):
    exact = td.fit(town, lambdas=[0], **TERMS)
    fits = [td.fit(town, lambdas=[0], partners=32, seed=seed, **TERMS) for seed in range(16)]
    errors = pd.DataFrame([fit.params - exact.params for fit in fits])
    ratios = (errors**2).mean() ** 0.5 / fits[0].mc_error
    assert ratios.between(0.5, 1.7).all()
    assert (fits[0].bse ** 2).to_numpy() == approx((exact.bse**2 + fits[0].mc_error ** 2).to_numpy(), rel=0.1)
    assert "sampled" in fits[0].summary() and "sampled" not in exact.summary()
    assert td.fit(town, lambdas=[0], partners=32, **TERMS).params.equals(fits[0].params)
    whole = td.fit(town, lambdas=[0], partners=600, **TERMS)
    assert (whole.params.equals(exact.params), whole.mc_error.max()) == (True, 0)


def test_a_rare_level_is_exact_and_a_rare_match_is_named(town):
    rare = np.arange(600) % 100 == 0
    clique = [(a, b) for a in town.ids[rare][:3] for b in town.ids[rare] if a != b]
    nodes = town.nodes.assign(
        club=np.where(rare, "chess", "none"), home=[f"h{k // 2 if k < 40 else k}" for k in range(600)]
    )
    network = td.read_network([*town.edges.to_numpy().tolist(), *clique], nodes)
    options = {"homophily": {"club": "match_level"}, "sender": [], "receiver": [], "lambdas": [0]}
    found, right = td.fit(network, partners=32, **options), td.fit(network, **options)
    assert ((found.params - right.params).abs() < 0.3 * right.bse).all()
    with raising("hardly_sampled") as raised:
        td.fit(network, partners=32, **options | {"homophily": {"home": "match"}, "lambdas": [5]})
    assert re.search(r"hardly sees homophily\(home\)", raised[0])


def test_a_metric_from_part_of_a_sample_is_near_the_whole(town, monkeypatch):
    monkeypatch.setattr(thresholds, "METRIC_DYADS", 9000)
    terms, network = td.terms.build_terms(town, homophily=["team"], sender=["team"], receiver=[])
    # Two tiles to a region, in which the nodes are sorted by team.
    sampled = Likelihood(DyadModel(terms), network, tile_size=50, sample=Sample(64))
    ratios = linalg.eigvalsh(sampled.metric(sampled.null), sampled.curvature(sampled.null))
    assert (sampled.stride, len(sampled.tiling.tiles) > len(sampled.basis.regions)) == (2, True)
    assert ratios == approx(1, abs=0.35)


def test_a_long_exact_fit_is_foretold(monkeypatch, files, cli):
    monkeypatch.setattr(thresholds, "ANNOUNCED_DYADS", 0)
    monkeypatch.setattr(thresholds, "FORETOLD_SECONDS", 0)
    assert "--partners 512" in cli("fit", *files, "--out=out", "--lambdas=0", "--gof=0")[2]


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("solver", ["newton", "minibatch"])
def test_a_costly_path_selects_the_same_and_tells_each_residual(directed, solver, monkeypatch):
    rng = np.random.default_rng(1)
    tags = {k: [f"t{g}" for g in range(9) if rng.random() < 0.5 / (1 + g**1.5)] for k in range(150)}
    theta = {"edges": -5, "homophily(tags=t0)": 1, "homophily(tags=t1)": 0.7}
    network = td.simulate(tags, theta, directed=directed)
    exact = td.fit(network, n_lambdas=15)
    monkeypatch.setattr(thresholds, "COSTLY_DYADS", 0)
    monkeypatch.setattr(thresholds, "REGROUPED_DYADS", 1)
    fit = td.fit(network, n_lambdas=15, solver=solver)
    assert fit.params.to_numpy() == approx(exact.params.to_numpy(), abs=1e-3)
    assert fit.selected == exact.selected
    assert "at least" in notice(fit, "separation")
    assert np.array_equal(fit.estimate.path.separation.signs != 0, exact.estimate.path.separation.signs != 0)
    assert 1e-4 < fit.path["kkt"].max() <= 0.01
    for chosen in (fit, fit.select(fit.path["lambda"][fit.path["kkt"].idxmax()])):
        bounds = chosen.lam * chosen.weights.clip(upper=1e100).to_numpy()
        assert Dense(network, list(fit.params.index)).kkt(chosen.params.to_numpy(), bounds) < 1e-4
    assert td.fit(network, n_lambdas=15, tol=1e-6).path["kkt"].max() <= 1e-6


@pytest.mark.parametrize("solver", ["newton", "minibatch"])
def test_steps_found_on_a_sketch_end_at_the_exact_solution(town, solver, monkeypatch):
    exact, calibrate, calls = td.fit(town, n_lambdas=8), Surrogate.calibrate, []
    monkeypatch.setattr(thresholds, "COSTLY_DYADS", 0)
    monkeypatch.setattr(thresholds, "FEWEST_PARTNERS", 8)
    monkeypatch.setattr(Surrogate, "calibrate", lambda *given: calls.append(calibrate(*given)))
    fit = td.fit(town, n_lambdas=8, solver=solver)
    assert len(calls) > 8
    assert fit.selected == exact.selected
    assert fit.params.to_numpy() == approx(exact.params.to_numpy(), abs=1e-4)
    assert fit.bse.dropna().to_numpy() == approx(exact.bse.dropna().to_numpy(), rel=1e-4)


@pytest.mark.parametrize(
    ("n", "directed", "ties", "checksum"),
    [
        (60, True, 98, 79_216),
        (60, False, 46, 35_926),
        (2000, True, 100_981, 99_975_724_606),
        (2000, False, 43_265, 42_832_085_910),
    ],
)
def test_a_seed_gives_the_network_of_the_first_release(n, directed, ties, checksum):
    nodes = pd.DataFrame({"id": range(n), "x": np.arange(n) * 7919 % 101 / 10, "g": np.resize([*"abc"], n)})
    theta = {"edges": -5, "homophily(x)": 1, "homophily(g)": 1} | ({"reciprocity": 2} if directed else {})
    drawn = td.simulate(nodes, theta, directed=directed, heterogeneity=0.5, seed=3)
    assert (drawn.n_edges, drawn.ties.prod(1).sum()) == (ties, checksum)


@pytest.mark.parametrize("kind", ["undirected", "directed", "a hub"])
def test_a_sample_gives_the_variance_of_node_effects_as_all_dyads_do(kind):
    nodes = networks.staff(500)
    directed = kind == "directed"
    network = td.simulate(nodes, {"edges": -4.2}, directed=directed, heterogeneity=0.7, seed=0)
    if kind == "a hub":
        ties = {(i, j) for i, j in network.ties.tolist()} | {(0, j) for j in range(1, 400)}
        network = td.read_network(sorted(ties), directed=False)
    options = {"formula": "edges", "random_effects": True, "lambdas": [0], "max_iter": 30}
    (exact,) = td.fit(network, **options).estimate.effects
    with raising("few_partners"):
        (sampled,) = td.fit(network, partners=64, **options).estimate.effects
    assert sampled.covariance.diagonal() == approx(exact.covariance.diagonal(), rel=0.08)
