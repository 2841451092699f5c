from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchdyad as td
from experiments.counts import with_noise
from tests.counts.flows import TERMS, Glm, flows
from tests.support import networks
from tests.support.notices import with_code
from torchdyad.engine.loss import Loss
from torchdyad.engine.objective import LossObjective
from torchdyad.engine.sums.dyads import DyadSum

KINDS = ["directed", "undirected", "two modes"]
PAIRS = 'edgecov(log1p(distance)) + edgecov("shared_igos")'
REFERENCES = {
    "exports, Poisson": (f"{PAIRS} + nodeocov(~log(gdp)) + nodeicov(~log(gdp))", {"family": "poisson"}),
    "exports, Poisson, fixed node effects": (
        f'{PAIRS} + edgecov("polity_int") + sender + receiver',
        {"family": "poisson"},
    ),
    "any exports, fixed node effects": (f'{PAIRS} + edgecov("polity_int")', {"fixed_effects": True}),
    "conflicts, Poisson": (f'{PAIRS} + edgecov("polity_int")', {"family": "poisson", "cov_type": "model"}),
}


@pytest.mark.parametrize("model", REFERENCES)
def test_the_countries_match_fixest_and_glm(shared, model):
    network = td.read_network(
        shared / "data/ir90s/pairs.csv",
        shared / "data/ir90s/countries.csv",
        weight="conflicts" if "conflicts" in model else "exports",
        dyadic=["distance", "shared_igos", "polity_int"],
    )
    (formula, options), right = (
        REFERENCES[model],
        pd.read_csv(shared / "reference/ir90s.csv").query("model == @model"),
    )
    fit = td.fit(network, formula=f"edges + {formula}", lambdas=[0], **options)
    np.testing.assert_allclose(fit.params[fit.selected], right["estimate"], atol=1e-6, rtol=0)
    np.testing.assert_allclose(fit.bse[fit.selected], right["std_error"], rtol=1e-4)
    assert "conflicts" not in model or fit.llf == pytest.approx(-1239.695, abs=1e-3)


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_estimates_and_each_kind_of_error_are_a_glms(kind, fixed):
    terms = {"homophily": ["team"], "activity": ["age"]} if kind == "undirected" else TERMS
    fit = td.fit(flows(kind=kind), family="poisson", fixed_effects=fixed, lambdas=[0], **terms)
    glm = Glm(fit.network, fit.selected, fixed)
    np.testing.assert_allclose(fit.params[fit.selected], glm.theta, atol=1e-6)
    assert fit.llf == pytest.approx(stats.poisson.logpmf(glm.y, glm.means).sum())
    assert fit.settings["cov_type"] == "robust"
    for cov_type in ("robust", "model", "pair", "dyadic"):
        np.testing.assert_allclose(
            fit.select(cov_type=cov_type).bse[fit.selected], glm.errors(cov_type), rtol=1e-3
        )
    pairs = fit.network.ids.to_numpy()[np.stack([glm.i, glm.j], 1)]
    np.testing.assert_allclose(fit.predict(pairs)["expected"], glm.means, atol=1e-5)
    assert float(fit.model.log_prob(fit.network).detach()) == pytest.approx(fit.llf)
    assert float(fit.model.log_prob(fit.network, pairs[glm.i < glm.j]).sum().detach()) == pytest.approx(
        fit.llf
    )


@pytest.mark.parametrize("options", [{}, {"fixed_effects": True}, {"random_effects": True}], ids=str)
@pytest.mark.slow
def test_the_unit_changes_only_the_intercept(options):
    small, large = (
        td.fit(flows(unit=unit), family="poisson", n_lambdas=10, **options) for unit in (1e-3, 1e9)
    )
    assert small.selected == large.selected
    assert {"homophily(team)", "dyadic(gap)"} <= {*small.selected}
    np.testing.assert_allclose(small.params.drop("edges"), large.params.drop("edges"), atol=1e-3)
    assert large.dispersion / small.dispersion == pytest.approx(1e12, rel=1e-3)


@pytest.mark.parametrize("directed", [True, False])
def test_drawn_counts_are_poisson(directed):
    theta = {"edges": -0.5, "homophily(team)": 1.5}
    network = td.simulate(networks.staff(120), theta, family="poisson", directed=directed)
    team, x = network.nodes["team"].to_numpy(), network.adjacency().toarray()
    apart = team[:, None] != team
    for cells, mean in ((apart, np.exp(-0.5)), (~apart & ~np.eye(120, dtype=bool), np.e)):
        shares = np.bincount(x[cells].astype(int)) / cells.sum()
        np.testing.assert_allclose(shares, stats.poisson.pmf(range(len(shares)), mean), atol=0.02)
    assert abs(np.corrcoef(x[apart], x.T[apart])[0, 1] - (not directed)) < 0.05


def test_random_effects_are_found_and_idle_terms_are_not():
    theta = {"edges": -0.5, "homophily(team)": 0.8}
    network = td.simulate(networks.staff(80), theta, family="poisson", heterogeneity=0.6, seed=3)
    fit = td.fit(network, family="poisson", random_effects=True, refit=True, n_lambdas=10)
    assert fit.selected == list(theta)
    assert abs(fit.params["homophily(team)"] - 0.8) < 3 * fit.bse["homophily(team)"] < 0.1
    np.testing.assert_allclose(np.diag(fit.cov_re) ** 0.5, 0.6, atol=0.12)
    assert fit.dispersion == pytest.approx(1, abs=0.2)


def test_a_saved_fit_keeps_its_counts(tmp_path):
    fit = td.fit(flows(), family="poisson", fixed_effects=True, n_lambdas=5)
    fit.save(tmp_path / "fit.zip")
    again = td.load(tmp_path / "fit.zip")
    assert again.network.edges.equals(fit.network.edges)
    assert again.node_effects.equals(fit.node_effects)
    assert np.allclose(again.table()["refit_estimate"], fit.table()["refit_estimate"], atol=1e-5)
    assert again.simulate(1).edges.equals(fit.simulate(1).edges)


def test_a_saved_binary_fit_keeps_the_weights(tmp_path):
    td.fit(network := flows(), n_lambdas=3).save(tmp_path / "fit.zip")
    again = td.load(tmp_path / "fit.zip").network
    assert again.weights.equals(network.weights)
    assert network.weights.max() > 1


def test_its_own_training_loop_finds_the_mle():
    fit = td.fit(flows(), family="poisson", lambdas=[0], **TERMS)
    (gradient,) = torch.autograd.grad(fit.model.log_prob(fit.network), fit.model.theta)
    assert gradient.abs().max() < 1e-3


@pytest.mark.parametrize("term", ["mutual", "gwesp(0.5, fixed=TRUE)", "asymmetric", "idegree(1)"])
def test_terms_of_binary_ties_are_refused_by_name(term):
    with pytest.raises(td.InputError, match=rf"(?s)({term[:5]}|reciprocity).*binary"):
        td.fit(flows(), family="poisson", formula=f"sum + {term}")


def test_the_report_speaks_of_rates(tmp_path):
    fit = td.fit(
        flows(), family="poisson", formula='sum + nodematch("team") + edgecov(log(gap))', lambdas=[0]
    )
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(words in page for words in ("rate ratio", "elasticity", "Observed against fitted"))
    assert "odds" not in page + str(fit.summary())
    again = td.fit(flows(), family="poisson", formula=fit.formula, lambdas=[0])
    assert again.params.equals(fit.params)


def test_rare_counts_converge_with_fixed_effects(shared):
    """The conflicts fall into small clusters, whose effects are all but free of the others."""
    files = (shared / "data/ir90s" / name for name in ("pairs.csv", "countries.csv"))
    network = td.read_network(*files, weight="conflicts", dyadic=["distance", "shared_igos"])
    fit = td.fit(
        network, family="poisson", fixed_effects=True, lambdas=[0], homophily=[], max_iter=25, tol=1e-9
    )
    assert fit.path["converged"].all()


@pytest.mark.parametrize("effects", ["fixed_effects", "random_effects"])
@pytest.mark.slow
def test_noise_is_not_selected_for_exports(shared, effects):
    """A few large flows hold most of the information, and in this draw the noise fits them."""
    fit = td.fit(with_noise("exports", 2), family="poisson", n_lambdas=20, **{effects: True})
    assert [name for name in fit.selected if "noise" in name] == []
    assert "dyadic(distance)" in fit.selected


def newton_from_null(network, **options):
    terms, network = td.terms.build_terms(network, family="poisson", **options)
    objective = LossObjective(Loss.of(DyadSum(td.model.DyadModel(terms), network)))
    return td.optim.ProximalNewton([torch.tensor(objective.null)], objective, tol=1e-5)


def test_a_steep_effect_of_few_pairs_is_not_overshot():
    """From zero, Newton's step towards a rate that is r times as high is about r, and not log r."""
    rng, n = np.random.default_rng(0), 60
    border = np.triu(rng.random((n, n)) < 0.01, 1) * 1.0
    border += border.T
    counts = rng.poisson(np.exp(4 * border)) * (1 - np.eye(n))
    optimizer = newton_from_null(td.read_network(counts, dyadic={"border": border}))
    optimizer.step(iterations=1)
    assert 3 < optimizer.parameter[1] < 5
    optimizer.step(iterations=30)
    rates = [counts[(border == k) & ~np.eye(n, dtype=bool)].mean() for k in (0, 1)]
    assert float(optimizer.parameter[1]) == pytest.approx(np.log(rates[1] / rates[0]))


def test_long_steps_that_cancel_are_not_shortened():
    """Those of `edges` and of a column that is far from zero."""
    network = flows()
    slopes = []
    for origin in (0, 10_000):
        nodes = network.nodes.assign(age=network.nodes["age"] + origin)
        optimizer = newton_from_null(replace(network, nodes=nodes), sender=["age"], homophily=[], receiver=[])
        optimizer.step(iterations=8)
        assert optimizer.converged
        slopes.append(optimizer.parameter[1:].tolist())
    assert slopes[1] == pytest.approx(slopes[0], abs=1e-5)


@pytest.mark.parametrize("seed", [0, 1])
def test_places_that_differ_widely_get_their_sd_and_dispersion(seed):
    """Under one mean the dispersion seems to be many thousands. In those units the SDs would run off."""
    rng, n = np.random.default_rng(seed), 50
    (a, b), gap = 2.5 * rng.normal(size=(2, n)), rng.random((n, n))
    counts = rng.poisson(np.exp(2 - gap + a[:, None] + b)) * (1 - np.eye(n))
    network = td.read_network(counts, dyadic={"gap": gap})
    fit = td.fit(network, family="poisson", random_effects=True, lambdas=[0])
    assert np.sqrt(np.diag(fit.cov_re)) == pytest.approx([a.std(), b.std()], rel=0.1)
    assert fit.params["dyadic(gap)"] == pytest.approx(-1, abs=0.01)
    assert 0.3 < fit.dispersion < 1.5


def unequal_places(seed, sd, kind="directed", origin=0.0, n=30):
    """Poisson flows among places whose effects have this SD, and those effects."""
    rng = np.random.default_rng(seed)
    (a, b), gap, year = sd * rng.normal(size=(2, n)), rng.random((n, n)), rng.normal(size=n)
    b = a if kind == "undirected" else b
    i, j = np.nonzero(~np.eye(n, dtype=bool))
    kept = {"directed": i != j, "undirected": i < j, "two modes": (i < n // 2) & (j >= n // 2)}[kind]
    i, j = i[kept], j[kept]
    pairs = pd.DataFrame({"source": i, "target": j, "gap": gap[i, j]})
    pairs["flow"] = rng.poisson(np.exp(4 - gap[i, j] + a[i] + b[j]))
    nodes = pd.DataFrame({"id": range(n), "year": origin + year})
    if kind == "two modes":
        nodes, options = [nodes[: n // 2], nodes[n // 2 :]], {"two_mode": True}
    else:
        options = {"directed": kind == "directed"}
    return td.read_network(pairs, nodes, weight="flow", dyadic=["gap"], **options), (a, b)


@pytest.mark.parametrize("seed", [3, 4])
def test_few_places_that_differ_still_more_get_their_sd_and_dispersion(seed):
    """Under one mean the dispersion seems to be millions. In those units the SDs would run off."""
    network, effects = unequal_places(seed, 3.0)
    fit = td.fit(network, family="poisson", random_effects=True, lambdas=[0])
    assert np.sqrt(np.diag(fit.cov_re)) == pytest.approx(np.std(effects, 1), rel=0.15)
    assert fit.params["dyadic(gap)"] == pytest.approx(-1, abs=0.01)
    assert fit.dispersion < 3


@pytest.mark.parametrize("kind", KINDS)
def test_the_origin_of_a_column_changes_no_error_of_a_slope(kind):
    """Beside random effects, little is left of a term of nodes. Its sandwich must not drown in rounding."""
    errors = []
    for origin in (0, 2000):
        network, _ = unequal_places(0, 2.0, kind, origin)
        fit = td.fit(network, family="poisson", random_effects=True, lambdas=[0])
        errors.append(fit.bse[fit.selected].drop("edges").to_numpy())
    assert errors[1] == pytest.approx(errors[0], rel=2e-3)


@pytest.mark.parametrize(
    ("kind", "sd", "seed"), [("directed", 2.5, 2), ("undirected", 2.5, 3), ("two modes", 1, 6)]
)
def test_large_counts_give_the_sd_that_least_squares_gives_the_true_effects(kind, sd, seed):
    network, (a, b) = unequal_places(seed, sd, kind)
    fit = td.fit(network, family="poisson", random_effects=True, lambdas=[0])
    x = np.column_stack([np.ones(30), network.nodes["year"]])
    parts = {
        "directed": [(x, a), (x, b)],
        "undirected": [(x, a)],
        "two modes": [(x[:15], a[:15]), (x[15:], b[15:])],
    }
    variances = [np.linalg.lstsq(x, y, rcond=None)[1][0] / (len(y) - 2) for x, y in parts[kind]]
    assert np.diag(fit.cov_re) == pytest.approx(variances, rel=0.1)


def test_the_dispersion_takes_as_many_rounds_as_it_needs_or_says_so(monkeypatch):
    network, _ = unequal_places(3, 2.0, "two modes")
    options = {"family": "poisson", "random_effects": True, "lambdas": [0]}
    fit = td.fit(network, **options)
    assert fit.dispersion < 1.5
    assert not with_code(fit, "dispersion_unsettled")
    monkeypatch.setattr("torchdyad.fitting.dispersion._MOST_ROUNDS", 3)
    assert with_code(td.fit(network, **options), "dispersion_unsettled")


def test_counts_without_noise_leave_a_dispersion_that_rounding_can_bear():
    sizes = np.arange(1, 13) % 4 + 1
    network = td.read_network(np.outer(sizes, sizes) * (1 - np.eye(12)))
    fit = td.fit(network, family="poisson", random_effects=True, lambdas=[0])
    assert np.diag(fit.cov_re) == pytest.approx(np.log(sizes).var(ddof=1), rel=0.01)
