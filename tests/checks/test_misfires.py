"""A check is made where its model misfits, and nowhere else. One that fails costs no result."""

import numpy as np
import pandas as pd
import pytest

import torchdyad as td
from tests.support.notices import with_code
from torchdyad.checks import budget
from torchdyad.checks import review as reviews
from torchdyad.checks.base import Check, Widening
from torchdyad.checks.heterogeneity import NodesDiffer
from torchdyad.results import labels

QUICK = {"n_lambdas": 8, "mc_tolerance": 0.2}


def people(n, seed):
    return pd.DataFrame({"id": range(n), "g": np.random.default_rng(seed).choice([*"abc"], n)})


def test_a_limit_on_ties_is_not_taken_for_differences_between_nodes():
    theta = {"edges": -2.6, "homophily(g)": 1}
    network = td.simulate(people(60, 9), theta, directed=False, max_ties=5, seed=0)
    fit = td.fit(network, max_ties=5, **QUICK)
    assert not with_code(fit, "degrees_vary")
    assert labels.model(fit.checked()) == "a limit on ties"


@pytest.mark.slow
def test_differences_between_nodes_are_found_under_a_limit_on_ties():
    theta = {"edges": -3.4, "homophily(g)": 1}
    network = td.simulate(people(60, 9), theta, max_ties=8, heterogeneity=0.8, seed=0)
    assert NodesDiffer().is_called_for(td.fit(network, max_ties=8, refit=True, **QUICK))


@pytest.mark.slow
def test_isolates_beside_fixed_effects_do_not_hide_closure():
    nodes = people(80, 50)
    theta = {"edges": -4.6, "homophily(g)": 1, "gwesp(0.5)": 1.0}
    edges = td.simulate(nodes, theta, directed=False, closure=True, seed=0).edges
    for drop in (False, True):
        network = td.read_network(edges, nodes, directed=False, drop_isolates=drop)
        assert drop or (network.degrees == 0).any()
        assert "gwesp(0.5)" in td.fit(network, fixed_effects=True, refit=True, **QUICK).checked().selected


@pytest.mark.slow
def test_many_columns_of_noise_do_not_hide_differences_between_nodes():
    nodes = people(60, 0)
    theta = {"edges": -2.7, "reciprocity": 1.5, "homophily(g)": 1}
    edges = td.simulate(nodes, theta, heterogeneity=0.6, seed=5).edges
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(60, 100)).round(2)).add_prefix("v")
    fit = td.fit(td.read_network(edges, nodes.join(noise)), homophily=["g"], **QUICK)
    assert NodesDiffer().is_called_for(fit.refitted or fit)


def test_a_check_keeps_the_nodes_and_the_candidates():
    """Among the nodes that have a height, the scores are no longer mostly missing."""
    rng = np.random.default_rng(1)
    nodes = people(100, 1)
    edges = td.simulate(nodes, {"edges": -3.3, "homophily(g)": 1.3}, heterogeneity=0.9, seed=1).edges
    nodes = nodes.assign(height=rng.normal(170, 8, 100).round(1), score=rng.normal(size=100).round(2))
    nodes.loc[:39, "height"] = nodes.loc[:54, "score"] = np.nan
    fit = td.fit(td.read_network(edges, nodes), **QUICK)
    checked = fit.checked()
    assert labels.model(checked) == "random node effects"
    assert checked.network.ids.equals(fit.network.ids)
    assert checked.params.index.equals(fit.params.index)


class Always(Check):
    name = "always"

    def is_called_for(self, fit):
        return True

    def symptom(self, fit):
        return "Something is amiss."

    def seconds(self, fit, options):
        return 0

    def wider(self, fit):
        return Widening({"random_effects": True})


class Broken(Always):
    def wider(self, fit):
        raise ZeroDivisionError("a fault")


def test_a_check_that_fails_is_reported_and_the_next_is_made(fitted):
    review = reviews.review(fitted, checks=[Broken(), Always()])
    assert review.skipped["always"].reason.code == "check_failed"
    assert labels.model(review.lead) == "random node effects"


def test_a_check_that_runs_over_its_time_is_stopped(fitted, monkeypatch):
    monkeypatch.setattr(budget, "allowed_seconds", lambda first: 1e-9)
    review = reviews.review(fitted, checks=[Always()])
    assert review.skipped["always"].reason.code == "check_too_slow"
    assert review.lead is fitted.refitted


@pytest.mark.slow
@pytest.mark.parametrize(("decay", "strength", "tried"), [(0.5, 0.7, False), (0, 1.5, True)])
def test_another_decay_is_tried_where_the_shared_partners_misfit(decay, strength, tried):
    nodes = people(150, 0).assign(room=np.arange(150) // 30)
    theta = {"edges": -3.2, f"gwesp({decay})": strength}
    network = td.simulate(nodes, theta, directed=False, closure=decay, blocks="room", seed=0)
    fit = td.fit(network, closure=True, refit=True, unpenalized=["edges", "dependence"], **QUICK)
    review = reviews.review(fit, checks=[reviews.OtherDecay()])
    assert review.lead.settings["closure"] in ((0, 0.25) if tried else (True,))
