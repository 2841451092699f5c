"""The MLE by MCMC beside effects: against enumeration and numerical integration, and by its draws."""

import itertools

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
from pytest import approx
from scipy import optimize, special

import torchdyad as td
from tests.dependence.enumeration import Enumeration
from tests.support.notices import notice, with_code
from torchdyad.engine.mcmc import search
from torchdyad.estimators import monte_carlo
from torchdyad.support import thresholds

EVERY = Enumeration(6, False)
CLOSURE = "edges + gwesp(0.5, fixed=TRUE)"
GIVEN = {"lambdas": [0], "mc_tolerance": 0.2}


class Groups:
    """The exact likelihood of many groups of six, whose nodes or whose groups have normal effects."""

    def __init__(self, by_node):
        self.statistics = EVERY.statistics(EVERY.x, 0.5)
        degrees = EVERY.x.sum(2).astype(int)
        # The statistic of each effect is a count, which indexes a table.
        self.counts = degrees if by_node else degrees.sum(1, keepdims=True) // 2
        self.shape = tuple(self.counts.max(0) + 1)
        self.cells = np.ravel_multi_index(self.counts.T, self.shape)
        self.points, weights = np.polynomial.hermite_e.hermegauss(7 if by_node else 40)
        self.weights = weights / weights.sum()

    def chances(self, theta, variance):
        """Of every network, with the effects integrated by Gauss's rule."""
        weights = np.exp(self.statistics @ theta)
        factors = np.exp(np.outer(np.arange(self.shape[0]), np.sqrt(variance) * self.points))
        constants = np.bincount(self.cells, weights, np.prod(self.shape)).reshape(self.shape)
        for _ in self.shape:
            constants = np.tensordot(constants, factors, (0, 0))
        means = 1 / constants
        for _ in self.shape:
            means = np.tensordot(means, factors * self.weights, (0, 1))
        return weights * means.ravel()[self.cells]

    def draw(self, size, hidden):
        """A network of so many groups, and for each the networks that agree with what is observed of it."""
        chances = self.chances(np.array([-1.6, 0.6, 0.35]), 0.6)
        drawn = EVERY.x[np.random.default_rng(2).choice(len(chances), size, p=chances / chances.sum())]
        seen = np.ones((6, 6), bool)
        for i, j in hidden:
            seen[i, j] = seen[j, i] = False
        ties = [(6 * group + i, 6 * group + j) for group, i, j in np.argwhere(np.triu(drawn * seen))]
        nodes = {
            "id": range(6 * size),
            "team": np.resize(["a", "b"], 6 * size),
            "group": np.arange(6 * size) // 6,
        }
        unobserved = [(6 * group + i, 6 * group + j) for group in range(size) for i, j in hidden]
        network = td.read_network(ties, nodes, directed=False, blocks="group", unobserved=unobserved or None)
        return network, [np.flatnonzero(((x == EVERY.x) | ~seen).all((1, 2))) for x in drawn]

    def mle(self, agreeing):
        """θ and the variance, and their standard errors from the numerical Hessian."""

        def loss(at):
            return -np.log(self.chances(at[:3], at[3])[agreeing].sum(1)).sum()

        bounds = [(None, None)] * 3 + [(0.01, None)]
        best = optimize.minimize(loss, [-1.6, 0.6, 0.35, 0.6], bounds=bounds).x
        steps = 1e-3 * np.eye(4)
        hessian = [
            [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
            for b in steps
        ]
        return best, np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6).diagonal())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "hidden"),
    [("random_effects", []), ("block_effects", [(0, 3), (1, 2)])],
)
def test_the_mle_and_its_errors_equal_those_with_the_effects_integrated_numerically(option, hidden):
    groups = Groups(by_node=option == "random_effects")
    network, agreeing = groups.draw(80, hidden)
    right, errors = groups.mle(np.array(agreeing))
    fit = td.fit(network, formula=EVERY.formula(), lambdas=[0], mc_tolerance=0.1, **{option: True})
    (effect,) = fit.estimate.effects
    assert fit.method == "mcmc"
    assert (fit.mc_error <= 0.1 * fit.bse).all()
    # Closure and the effects can hardly be told apart here, which is the search's hardest case.
    assert (np.abs(np.r_[fit.params, effect.covariance[0]] - right) < 0.45 * errors).all()
    assert list(fit.bse) == approx(errors[:3], rel=0.25)
    low, high = effect.intervals.ravel() ** 2
    assert (high - low) / (2 * 1.96) == approx(errors[3], rel=0.4)
    assert np.isnan(fit.llf)
    assert "NaN" in notice(fit, "no_loglik")


def people(n):
    return pd.DataFrame({"id": range(n), "team": np.resize([*"abc"], n), "room": np.arange(n) * 6 // n})


def clustered(n=60, directed=False, seed=0):
    theta = {"edges": -4.0, "homophily(team)": 1.0, "gwesp(0.5)": 0.6}
    if directed:
        theta |= {"edges": -4.3, "reciprocity": 1.5}
    return td.simulate(people(n), theta, directed=directed, closure=True, heterogeneity=0.5, seed=seed)


def of_kind(kind):
    """A network, the formula of its model, and the other options of its fit."""
    drawn = clustered(directed=kind == "directed")
    edges, nodes, options = drawn.edges, drawn.nodes, {"random_effects": True}
    if kind == "two modes":
        network = td.read_network(
            edges.query("source < 30 <= target"), [nodes[:30], nodes[30:]], two_mode=True
        )
        return network, "edges + gwb1dsp(0.5, fixed=TRUE)", options
    if kind == "blocks":
        rooms = [clustered(30, seed=k).edges + 30 * k for k in range(6)]
        network = td.read_network(pd.concat(rooms), people(180), directed=False, blocks="room")
        return network, CLOSURE, options | {"block_effects": True}
    if kind == "max_ties":
        theta = {"edges": -3.4, "reciprocity": 1.5, "gwesp(0.5)": 0.6}
        network = td.simulate(people(60), theta, closure=True, max_ties=5, heterogeneity=0.5, seed=0)
        return network, CLOSURE, options | {"max_ties": 5}
    if kind == "fixed effects":
        return drawn, CLOSURE, {"fixed_effects": True}
    if kind == "positions":
        theta = {"edges": -3.5, "homophily(team)": 3.0, "gwesp(0.5)": 0.2}
        hidden = td.simulate(people(60), theta, directed=False, closure=True, seed=0)
        return hidden, CLOSURE, {"latent": 2}
    return drawn, CLOSURE, options


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["undirected", "directed", "two modes", "blocks", "max_ties", "fixed effects", "positions"]
)
def test_draws_from_the_mle_have_the_observed_statistics(kind, tmp_path):
    network, formula, options = of_kind(kind)
    fit = td.fit(network, formula=formula, lambdas=[0], mc_tolerance=0.15, **options)
    assert fit.method == "mcmc"
    fit.save(tmp_path / "fit.zip")
    opened = td.load(tmp_path / "fit.zip")
    assert np.array_equal(opened.simulate(3).ties, fit.simulate(3).ties)
    networks = itertools.islice(td.results.drawing.draws(opened, 0), 60)
    drawn = pd.DataFrame([td.statistics(each, formula) for each in networks])
    assert ((drawn.mean() - td.statistics(network, formula)).abs() < 0.6 * drawn.std()).all()
    if kind == "positions":
        assert "held at their means" in fit.to_markdown()


@pytest.fixture(scope="module")
def joint():
    return td.fit(clustered(), formula=CLOSURE, random_effects=True, **GIVEN)


def test_predictions_average_over_the_posterior(joint):
    (effect,) = joint.estimate.effects
    i, j = 0, int(np.flatnonzero(joint.network.adjacency().toarray()[0] == 0)[5])
    ties = joint.network.edges
    with_tie = td.read_network([*ties.to_numpy().tolist(), [i, j]], joint.network.nodes, directed=False)
    change = td.statistics(with_tie, CLOSURE) - td.statistics(joint.network, CLOSURE)
    logits = change.to_numpy() @ joint.params.to_numpy() + effect.posterior[:, [i, j], 0].sum(1)
    assert joint.predict([(i, j)])["probability"].item() == approx(special.expit(logits).mean(), rel=1e-5)
    assert effect.posterior.std(0).mean() == approx(effect.sds.mean(), rel=0.25)


def test_draws_at_a_pseudo_likelihoods_estimate_are_labelled(joint):
    pseudo = td.fit(joint.network, formula=CLOSURE, random_effects=True, estimate="pseudo", **GIVEN)
    assert pseudo.method == "pseudo-likelihood"
    assert with_code(pseudo.simulate(0), "pseudo_draws")
    assert "pseudo-likelihood" in pseudo.gof(2).attrs["caveat"]
    assert not with_code(joint.simulate(0), "pseudo_draws")
    assert "caveat" not in joint.gof(2).attrs


def test_a_search_that_first_approaches_in_few_terms_ends_at_the_same_mle(monkeypatch):
    options = {"formula": f"{CLOSURE} + nodematch('team')", "random_effects": True, **GIVEN}
    direct = td.fit(clustered(), **options)
    monkeypatch.setattr(thresholds, "APPROACH_TIES", 0)
    monkeypatch.setattr(monte_carlo, "_FEW_TERMS", 2)
    approached = td.fit(clustered(), **options)
    assert approached.method == "mcmc"
    gaps = (approached.params - direct.params).abs() / direct.bse
    assert 0 < gaps.max() < 0.7


def test_chains_that_do_not_converge_leave_the_pseudo_likelihood(joint, monkeypatch):
    monkeypatch.setattr(search, "_MOST_ROUNDS", 1)
    fit = td.fit(joint.network, formula=CLOSURE, random_effects=True, **GIVEN)
    pseudo = td.fit(joint.network, formula=CLOSURE, random_effects=True, estimate="pseudo", **GIVEN)
    assert fit.method == "pseudo-likelihood"
    assert fit.params.equals(pseudo.params)
    assert "never settled" in notice(fit, "no_mle")


def test_an_interrupted_search_resumes_to_the_same_result_and_is_logged(joint, tmp_path, monkeypatch):
    options = {"formula": CLOSURE, "random_effects": True, "checkpoint": str(tmp_path / "kept"), **GIVEN}
    advance, counts = search.Search.advance, []

    def interrupted(self, *arguments):
        counts.append(self.progress.count)
        if len(counts) == 2:
            raise KeyboardInterrupt
        return advance(self, *arguments)

    monkeypatch.setattr(search.Search, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        td.fit(joint.network, **options)
    logger = pl.loggers.CSVLogger(tmp_path / "logs")
    resumed = td.fit(joint.network, resume=True, logger=logger, **options)
    assert counts[:3] == [0, 1, 1]
    assert list(resumed.params) == approx(list(joint.params), abs=1e-6)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")["mcmc/error"].dropna()
    assert logged.iloc[-1] <= 0.4

    finished = len(counts)
    assert td.fit(joint.network, resume=True, **options).params.equals(resumed.params)
    assert len(counts) == finished


def test_the_likelihood_selects_the_terms_of_a_refit(tmp_path):
    network = clustered(90)
    shrunken = td.fit(network, closure=True, random_effects=True, exclude=["room"], mc_tolerance=0.2)
    fit = shrunken.select(refit=True)
    assert (fit.method, fit.selected) == ("mcmc", ["edges", "homophily(team)", "gwesp(0.5)"])
    path = fit.path
    assert list(path.columns[:-1]) == list(shrunken.path.columns)
    assert path["loglik"].isna().all()
    dyads = fit.dyads["selection"]
    assert list(path["bic"]) == approx(list(-2 * path["relative_loglik"] + path["df"] * np.log(dyads)))
    assert fit.lam == path["lambda"][path["bic"].idxmin()]

    fit.save(tmp_path / "fit.zip")
    opened = td.load(tmp_path / "fit.zip")
    assert opened.path.equals(path)
    assert opened.select(refit=False).params.equals(shrunken.params)
    assert opened.select(path["lambda"][0]).selected == ["edges"]
    with pytest.raises(td.InputError, match="no shrunken estimates"):
        opened.select(path["lambda"][0], refit=False)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["directed", "undirected"])
def test_lazega_equals_the_long_runs_of_an_independent_program(shared, kind):
    right = pd.read_csv(shared / "reference/lazega_joint.csv").query("network == @kind").set_index("term")
    files = (shared / f"data/lazega/{name}.csv" for name in ("friendship", "nodes"))
    matches = " + ".join(f'nodematch("{name}")' for name in ("status", "office", "practice", "gender"))
    formula = f"{CLOSURE} + {matches}" + (" + mutual" if kind == "directed" else "")
    fit = td.fit(
        td.read_network(*files, directed=kind == "directed"),
        formula=formula,
        lambdas=[0],
        random_effects=True,
        mc_tolerance=0.1,
    )
    terms = right.loc[fit.params.index]
    assert ((fit.params - terms["estimate"]).abs() < 0.3 * terms["std_error"]).all()
    assert list(fit.bse) == approx(list(terms["std_error"]), rel=0.2)
    assert list(np.sqrt(np.diag(fit.cov_re))) == approx(
        list(right.filter(like="SD", axis=0)["estimate"]), rel=0.1
    )
