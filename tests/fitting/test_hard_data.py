"""Data on which the MLE is not unique, or not finite."""

import itertools
import re

import numpy as np
import pytest
from pytest import approx

import torchdyad as td
from tests.support import networks
from tests.support.dense import Dense
from tests.support.notices import notice, raising, with_code

solvers = pytest.mark.parametrize("solver", ["newton", "minibatch"])


@solvers
def test_the_later_of_aliased_terms_is_dropped(office, solver):
    network = td.read_network(office.edges, office.nodes.assign(born=2020 - office.nodes["age"]))
    with raising("aliased") as raised:
        fit = td.fit(network, lambdas=[0], solver=solver)
    assert re.search(r"sender\(born\) \(a combination of edges, sender\(age\)\)", raised[0])
    assert list(fit.params.index[fit.params.isna()]) == ["homophily(born)", "sender(born)", "receiver(born)"]
    assert fit.params.dropna().to_numpy() == approx(td.fit(office, lambdas=[0]).params.to_numpy(), abs=1e-6)


@solvers
def test_a_separated_term_is_infinite_and_the_others_converge(office, solver):
    silent = (office.nodes["team"] == "red").to_numpy()
    network = td.read_network(office.edges[~silent[office.ties[:, 0]]], office.nodes)
    fit = td.fit(network, lambdas=[0], solver=solver)
    assert dict(fit.params[np.isinf(fit.params)]) == {"sender(team=red)": -np.inf}
    assert fit.conf_int().loc["sender(team=red)"].isna().all()
    assert Dense(network, fit.selected).gradient(fit.params.clip(lower=-50).to_numpy()) == approx(0, abs=1e-4)
    shrunken = td.fit(network, solver=solver, n_lambdas=10)
    assert -15 < shrunken.params["sender(team=red)"] < -2
    assert np.isnan(shrunken.bse["sender(team=red)"])
    assert with_code(shrunken, "ridge_pilot")
    assert shrunken.select(refit=True).params["sender(team=red)"] == -np.inf


def test_separation_along_a_combination(office):
    team = office.nodes["team"].to_numpy()[office.ties]
    network = td.read_network(office.edges[team[:, 0] == team[:, 1]], office.nodes)
    fit = td.fit(network, lambdas=[0], sender=["age"], receiver=[])
    assert dict(fit.params[np.isinf(fit.params)]) == {"edges": -np.inf, "homophily(team)": np.inf}
    assert "edges, homophily(team)" in notice(fit, "separation")


def test_no_mirrored_tie():
    undirected = networks.office(directed=False)
    with raising("none_mirrored"):
        fit = td.fit(td.read_network(undirected.edges, undirected.nodes), lambdas=[0])
    assert fit.params["reciprocity"] == -np.inf


@pytest.mark.parametrize("seed", range(6))
def test_more_terms_than_ties(seed):
    rng = np.random.default_rng(seed)
    nodes = networks.staff(9, seed).assign(**{f"x{k}": rng.normal(size=9) for k in range(6)})
    fit = td.fit(td.simulate(nodes, {"edges": -1.3}, seed=seed), n_lambdas=6)
    assert with_code(fit, "ridge_pilot")
    assert fit.path["converged"].all()
    assert np.isfinite(fit.params).all()


@pytest.mark.parametrize(
    ("pairs", "cause"), [([], "empty"), (list(itertools.permutations("abcd", 2)), "complete")]
)
def test_a_network_without_variation_is_refused(pairs, cause):
    with pytest.raises(td.InputError, match=cause):
        td.fit(td.read_network(pairs, {"id": list("abcd")}))
