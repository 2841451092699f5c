"""Random node effects, against a dense implementation, a reference and simulations."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import integrate, special, stats

import torchdyad as td
from tests.support import networks
from tests.support.dense import DenseMixed
from tests.support.notices import raising, with_code
from torchdyad.cli.arguments import options_of, parse
from torchdyad.engine.latent.random import RandomEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.model import DyadModel
from torchdyad.options import StudyOptions, TermOptions
from torchdyad.studies.replication import draw

FEW = {"homophily": ["age", "team"], "random_effects": True}


def few(directed):
    return FEW | ({"sender": ["senior"], "receiver": []} if directed else {"activity": ["senior"]})


@pytest.fixture(scope="module", params=[True, False], ids=["directed", "undirected"])
def mle(request):
    fit = td.fit(networks.uneven(30, directed=request.param), lambdas=[0], **few(request.param))
    return (
        fit,
        DenseMixed(fit.network, fit.selected, fit.cov_re.to_numpy()),
        torch.tensor(fit.params.to_numpy()),
    )


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize(("covariate", "batches", "tile_size"), [(False, 1, None), (True, 3, 5)])
def test_the_objective_and_its_gradient_equal_autograd(directed, covariate, batches, tile_size):
    terms, network = td.terms.build_terms(
        networks.mixed(directed, 16, covariate=covariate, unobserved=covariate), exclude=["senior"]
    )
    effects = RandomEffects(np.array([[1.3, -0.4], [-0.4, 0.6]])[: 1 + directed, : 1 + directed])
    loss = Loss.of(DyadSum(DyadModel(terms), network, batches=batches, tile_size=tile_size), effects)
    dense = DenseMixed(network, terms.names, effects.covariance)
    theta = np.random.default_rng(0).normal(size=len(terms)) / [4 * term.spread for term in terms.entries]
    r = dense.least(dense.objective, torch.tensor(theta))
    gradient, value = torch.func.grad_and_value(dense.objective)(torch.tensor(theta), r)
    found = loss.evaluate(theta)
    assert found.values.sum() == approx(float(value), abs=1e-8)
    assert found.gradients.sum(0) == approx(gradient.numpy(), abs=1e-3)


@pytest.mark.parametrize("kind", ["merged", "blocks", "two modes"])
def test_other_terms_and_networks_equal_the_dense_ones(kind):
    network, options = networks.of_kind(kind)
    terms, network = td.terms.build_terms(network, **options)
    effects = RandomEffects(np.diag([1.2, 0.5]))
    loss = Loss.of(DyadSum(DyadModel(terms), network, tile_size=9), effects)
    dense = DenseMixed(network, terms.names, effects.covariance)
    theta = np.random.default_rng(0).normal(size=len(terms)) / [9 * term.spread for term in terms.entries]
    r = dense.least(dense.objective, torch.tensor(theta))
    state = loss.evaluate(theta)
    assert state.values.sum() == approx(float(dense.objective(theta, r)), abs=1e-7)
    modes = effects.modes(loss.ties, state, loss.tolerance)
    r = torch.tensor(modes.ravel())
    whole, p = dense.spread(theta, r, torch.cat([dense.statistics, dense.ends], 2)).numpy(), len(theta)
    right = whole[:p, :p] - whole[:p, p:] @ np.linalg.solve(
        whole[p:, p:] + dense.precision.numpy(), whole[p:, :p]
    )
    assert effects.posterior(loss.ties, state, modes, np.ones(p, bool)).information == approx(
        right, rel=1e-3, abs=1e-3
    )


def test_effects_and_standard_errors_equal_the_dense_ones(mle):
    fit, dense, theta = mle
    modes = dense.least(dense.joint, theta)
    information, inverse = dense.schur(theta, modes)
    table = fit.random_effects.to_numpy()
    assert table[:, : dense.sides].ravel() == approx(modes.numpy(), abs=1e-5)
    assert table[:, dense.sides :].ravel() == approx(inverse.diagonal()[len(theta) :] ** 0.5, rel=0.03)
    assert fit.cov_params().to_numpy() == approx(np.linalg.inv(information), rel=1e-4, abs=1e-7)


def test_the_covariance_minimises_the_restricted_criterion(mle):
    fit, _, theta = mle

    def criterion(covariance):
        dense = DenseMixed(fit.network, fit.selected, covariance)
        r = dense.least(dense.objective, theta)
        return float(dense.objective(theta, r)) + np.linalg.slogdet(dense.schur(theta, r)[0])[1] / 2

    best = fit.cov_re.to_numpy()
    assert criterion(best) < min(criterion(0.8 * best), criterion(1.25 * best))


def test_predictions_use_known_effects_and_average_over_new_ones(mle):
    fit, dense, theta = mle
    modes = torch.tensor(fit.random_effects.to_numpy()[:, : dense.sides].ravel())
    right = dense.logs(theta, modes).exp().numpy()[:, 1::2].sum(1)
    ids = fit.network.ids.to_numpy()
    assert fit.predict(np.c_[ids[dense.i], ids[dense.j]])["probability"].to_numpy() == approx(right)
    top = fit.top_ties(5)
    assert fit.predict(top)["probability"].to_numpy() == approx(top["probability"].to_numpy())
    if not fit.network.directed:
        twin = networks.staff(30).iloc[:1].assign(id="new")
        logit = special.logit(right[0]) - float(modes[0])
        spread = stats.norm(logit, fit.cov_re.iloc[0, 0] ** 0.5)
        mean = integrate.quad(lambda u: special.expit(u) * spread.pdf(u), -30, 30)[0]
        assert fit.predict([("new", ids[1])], nodes=twin)["probability"][0] == approx(mean, abs=1e-7)


def test_simulations_keep_the_effects_or_draw_new_ones(mle):
    fit = mle[0]

    def likeness(effects):
        degrees = [fit.simulate(seed, effects).adjacency().sum(1) for seed in range(20)]
        return np.mean([np.corrcoef(each, fit.network.adjacency().sum(1))[0, 1] for each in degrees])

    assert likeness("fitted") > 0.7 > 0.4 > likeness("new")
    assert with_code(fit.simulate(0, "new"), "new_effects")
    assert fit.gof(2, effects="new").attrs["effects"] == "new"


def test_a_saved_fit_keeps_them(tmp_path):
    fit = td.fit(networks.uneven(), random_effects=True, n_lambdas=6)
    fit.save(tmp_path / "fit.zip")
    loaded = td.load(tmp_path / "fit.zip")
    assert loaded.summary() == fit.summary()
    assert loaded.random_effects.equals(fit.random_effects)
    found, right = (each.select("aic", refit=True) for each in (loaded, fit))
    assert found.params.to_numpy() == approx(right.params.to_numpy(), abs=1e-4)
    assert not right.cov_re.equals(fit.cov_re)


def test_lazega(shared, lazega):
    right = pd.read_csv(shared / "reference/lazega_random_effects.csv", index_col="term")
    fit = td.fit(lazega, random_effects=True, lambdas=[0])
    assert ((fit.params - right["estimate"]).abs() / right["std_error"]).max() < 0.1
    assert fit.bse.to_numpy() == approx(right["std_error"].to_numpy(), rel=0.02)
    assert np.diag(fit.cov_re) ** 0.5 == approx([1.189, 0.781], rel=0.02)


def test_large_differences_with_many_isolates_are_recovered():
    theta = {"edges": -7.5, "homophily(team)": 1.5}
    network = td.simulate(networks.staff(400)[["id", "team"]], theta, directed=False, heterogeneity=2.5)
    fit = td.fit(network, random_effects=True, activity=[], lambdas=[0])
    assert (network.adjacency().sum(1) == 0).mean() > 1 / 6
    assert fit.cov_re.iloc[0, 0] ** 0.5 == approx(2.5, rel=0.12)
    assert ((fit.params - pd.Series(theta)).abs() < 2.5 * fit.bse).all()


def test_a_network_of_mostly_isolates_gets_a_notice():
    network = td.simulate({"id": range(300)}, {"edges": -10}, directed=False, heterogeneity=2.5)
    with raising("sds_overstated"):
        td.fit(network, random_effects=True)


def test_a_variance_near_zero_converges():
    # With this seed the sender effects are the ages, so next to nothing is left of them.
    with raising("echoed_seed") as raised:
        network = td.simulate(networks.staff(60), networks.TRUTH, heterogeneity=0.9)
    assert re.search("hidden effects repeat age, .* another `seed`", raised[0])
    assert not td.simulate(networks.staff(60), networks.TRUTH, heterogeneity=0.9, seed=1).notices
    assert td.noise_test(network, 2, n_lambdas=4, random_effects=True, homophily=["team"])["real"].all()


def ring(n, steps):
    return [(k + 1, (k + step) % n + 1) for k in range(n) for step in steps]


def test_a_point_judged_on_loose_effects_does_not_block_the_next():
    config = Path(__file__).parents[2] / "configs/studies/sparse.yaml"
    settings = parse(["study", f"--config={config}", "--out=unused"])[1]
    network = draw(options_of(StudyOptions, settings), TermOptions(), 500, 63)
    fit = td.fit(network, random_effects=True, lambdas=[0], tol=0.001)
    assert np.abs(fit.cov_re.to_numpy()).max() < 0.02


def test_equal_degrees_give_the_model_without_effects():
    network = td.read_network(ring(30, (1, 2, -1, 7)))
    with raising("zero_sd"):
        fit = td.fit(network, random_effects=True, lambdas=[0])
    plain = td.fit(network, lambdas=[0])
    assert fit.params.to_numpy() == approx(plain.params.to_numpy(), abs=1e-6)
    assert fit.bse.to_numpy() == approx(plain.bse.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_perfect_correlation_gets_a_notice(sign):
    a = np.linspace(-2, 2, 40)
    # Spread evenly, so that degrees vary less than by chance.
    chances = special.expit(a[:, None] + sign * a - 1)
    ties = np.diff(np.floor(chances.cumsum(1) + 0.618 * np.arange(40)[:, None] % 1), prepend=0) > 0
    with raising("perfect_correlation") as raised:
        fit = td.fit(td.read_network(ties), random_effects=True, lambdas=[0])
    assert re.search(rf"estimated at \{sign:+}", raised[0])
    assert np.isfinite(fit.table()[["estimate", "std_error"]]).all(axis=None)


def test_a_node_tied_to_everyone(office):
    hub = [(end, other)[::way] for end in ["n00"] for other in office.ids[1:] for way in (1, -1)]
    network = td.read_network([*office.edges.to_numpy().tolist(), *hub], office.nodes)
    with raising("tied_to_all") as raised:
        fit = td.fit(network, n_lambdas=8, **few(True))
    assert re.search("Tied to every other node: n00", raised[0])
    assert np.isfinite(fit.random_effects).all(axis=None)
    assert fit.random_effects["sender"].idxmax() == "n00"


def test_separation_is_told_as_without_them():
    network = networks.uneven()
    silent = (network.nodes["team"] == "red").to_numpy()
    network = td.read_network(network.edges[~silent[network.ties[:, 0]]], network.nodes)
    fit = td.fit(network, random_effects=True, n_lambdas=8)
    assert np.isnan(fit.bse["sender(team=red)"])
    assert fit.select(refit=True).params["sender(team=red)"] == -np.inf


@pytest.mark.parametrize(
    "change", [{"solver": "minibatch"}, {"merge": False, "tile_size": 9}, {"precision": 32}], ids=str
)
@pytest.mark.slow
def test_results_do_not_depend_on_the_arrangement(change):
    network, options = networks.uneven(), {"random_effects": True, "lambdas": [20, 2]}
    found, right = td.fit(network, **options | change), td.fit(network, **options)
    assert found.path_params.to_numpy() == approx(right.path_params.to_numpy(), abs=1e-3)
    assert found.path["converged"].all()


@pytest.mark.slow
def test_noise_is_selected_without_them_and_not_with_them():
    network = networks.uneven(60)
    plain, mixed = (
        td.noise_test(network, 3, n_lambdas=10, random_effects=flag, homophily=["team"])
        for flag in (False, True)
    )
    assert plain["noise_terms"].mean() > 2 > 1 > mixed["noise_terms"].mean()
    assert all("homophily(team)" in terms for terms in mixed["real"])
    assert with_code(td.fit(network, n_lambdas=5), "degrees_vary")
    with pytest.raises(td.InputError, match="nothing to test"):
        td.noise_test(network, lambdas=[0])


@pytest.mark.slow
def test_the_command_writes_them_and_removes_them_again(files, cli):
    flags = [*files, "--out=out", "--n_lambdas=5", "--gof=2"]
    status, output, _ = cli("fit", *flags, "--random_effects", "true", "--noise_test=1", "--verbose")
    assert (status, "Random node effects, SD" in output, "Noise test" in output) == (0, True, True)
    assert list(pd.read_csv("out/node_effects.csv")) == [
        "id",
        "sender",
        "receiver",
        "sender_sd",
        "receiver_sd",
    ]
    assert set(json.loads(Path("out/summary.json").read_text())["cov_re"]) == {"sender", "receiver"}
    assert cli("fit", *flags)[0] == 0
    assert not Path("out/node_effects.csv").exists()
