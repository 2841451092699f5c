import numpy as np
import pytest
import torch

import torchdyad as td
from tests.counts.flows import Glm, flows
from tests.support import networks
from tests.support.dense import DenseMixed
from tests.support.notices import notice


@pytest.mark.parametrize("directed", [True, False])
def test_ties_match_a_logistic_fit_with_a_column_for_each_node(directed):
    network = networks.uneven(directed=directed, sd=1.2)
    fit = td.fit(network, fixed_effects=True, reciprocity=False, lambdas=[0])
    glm = Glm(network, fit.selected, fixed=True)
    assert all(name.startswith("homophily") for name in fit.selected)
    np.testing.assert_allclose(fit.params[fit.selected], glm.theta, atol=1e-5)
    np.testing.assert_allclose(fit.bse[fit.selected], glm.errors("model"), rtol=1e-3)
    sent = network.adjacency().sum(1)
    assert (sent == 0).any()
    assert np.array_equal(np.isneginf(fit.node_effects.iloc[:, 0]), sent == 0)
    assert network.ids[sent.argmin()] in notice(fit, "nodes_set_aside").subjects


def test_p1_solves_its_equations():
    network = networks.uneven(30, sd=0.5)
    fit = td.fit(network, formula='edges + mutual + nodematch("team") + sender + receiver', lambdas=[0])
    dense = DenseMixed(network, fit.selected, 1e12 * np.eye(2))
    theta, effects = (
        torch.tensor(each.to_numpy().clip(-40, 40).ravel())
        for each in (fit.params[fit.selected], fit.node_effects)
    )
    for gradient in torch.func.grad(dense.joint, (0, 1))(theta, effects):
        assert gradient.abs().max() < 1e-4
    covariance = np.linalg.inv(dense.schur(theta, effects)[0])
    np.testing.assert_allclose(fit.bse[fit.selected], covariance.diagonal() ** 0.5, rtol=1e-2)
    assert fit.formula.endswith("sender + receiver")


def test_effects_of_senders_alone_leave_the_receivers_attributes():
    network = flows()
    fit = td.fit(
        network, family="poisson", formula='sum + sender + nodeicov("age") + nodeocov("age")', lambdas=[0]
    )
    assert fit.selected == ["receiver(age)"]
    assert list(fit.node_effects) == ["sender"]
    pairs = network.ids.to_numpy()[network.pairs_of(np.arange(network.n_nodes))]
    sent = fit.predict(pairs).groupby("source")["expected"].sum()
    np.testing.assert_allclose(sent, fit.network.adjacency().sum(1), atol=1e-4)


def test_counts_converge_where_many_nodes_are_set_aside():
    theta = {"edges": -4, "homophily(team)": 1}
    network = td.simulate(networks.staff(60), theta, family="poisson", heterogeneity=1, seed=5)
    fit = td.fit(network, family="poisson", fixed_effects=True, lambdas=[0], homophily=["team"])
    assert np.isinf(fit.node_effects).to_numpy().sum() > 20
    np.testing.assert_allclose(
        fit.params[fit.selected], Glm(fit.network, fit.selected, True).theta, atol=1e-5
    )


@pytest.mark.parametrize("lambdas", [[0], None])
@pytest.mark.parametrize("family", ["binary", "poisson"])
@pytest.mark.slow
def test_the_effects_may_be_the_whole_model(family, lambdas, tmp_path):
    network = flows()
    fit = td.fit(network, family=family, formula="edges + sender + receiver", lambdas=lambdas)
    pairs = network.ids.to_numpy()[network.pairs_of(np.arange(network.n_nodes))]
    sent = fit.predict(pairs).groupby("source")["expected" if family == "poisson" else "probability"].sum()
    np.testing.assert_allclose(sent, fit.network.adjacency().sum(1), atol=1e-3)
    assert fit.selected == []
    fit.report(tmp_path / "report.html", gof=2)
