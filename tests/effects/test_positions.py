from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchdyad as td
from experiments.structure import grouped
from tests.support import networks
from tests.support.dense import Dense
from tests.support.notices import notice, with_code
from torchdyad import plots
from torchdyad.support import thresholds

MODEL = {"homophily": ["team"], "sender": [], "receiver": [], "lambdas": [0]}


@pytest.fixture(scope="module")
def network():
    return grouped(0)


@pytest.fixture(scope="module")
def fit(network):
    return td.fit(network, latent=True, **MODEL)


def test_hidden_groups_are_found_and_no_longer_pass_for_reciprocity(network, fit):
    assert td.fit(network, **MODEL).params["reciprocity"] > 2.3
    assert fit.params[["reciprocity", "homophily(team)"]].tolist() == pytest.approx([1.5, 1], abs=0.2)
    z, group = fit.positions, network.nodes["group"]
    centres = z.groupby(group).mean()
    assert z.shape[1] == 4
    assert ((z @ centres.T).idxmax(axis=1) == group).mean() > 0.9


def test_without_groups_nothing_changes():
    fit, plain = (td.fit(grouped(0, 0), latent=each, **MODEL) for each in (True, False))
    assert fit.positions.shape == (200, 0)
    assert fit.table().equals(plain.table())


def test_estimates_and_errors_are_those_of_the_model_written_out():
    network = grouped(1, 3.5, 70)
    fit = td.fit(network, latent=2, **MODEL)
    dense, z, p = Dense(network, fit.selected), torch.tensor(fit.positions.to_numpy()), len(fit.selected)
    theta, ties = torch.tensor(fit.params.to_numpy()), torch.tensor([0.0, 1, 1, 2])
    logits = dense.statistics @ theta + (z[dense.i] * z[dense.j]).sum(1, keepdim=True) * ties
    chances = (logits + fit.terms.mutual_offset * (ties == 2)).softmax(1)[..., None]
    one = torch.eye(len(z))
    by_position = (
        one[dense.i, :, None] * z[dense.j, None] + one[dense.j, :, None] * z[dense.i, None]
    ).flatten(1)
    design = torch.cat([dense.statistics, by_position[:, None] * ties[:, None]], 2)
    centred = design - (chances * design).sum(1, keepdim=True)
    assert centred[range(len(centred)), dense.outcome, :p].sum(0).abs().max() < 1e-4
    information = (centred * chances).flatten(0, 1).T @ centred.flatten(0, 1)
    own, prior = information[p:, p:].view(*z.shape * 2).diagonal(0, 0, 2).permute(2, 0, 1), z.var(0)
    for _ in range(30):
        prior = z.square().mean(0) + (own + (1 / prior).diag()).inverse().mean(0).diagonal()
    information[p:, p:] += (1 / prior).repeat(len(z)).diag()
    errors, naive = (
        each.inverse().diagonal()[:p].sqrt().numpy() for each in (information, information[:p, :p])
    )
    np.testing.assert_allclose(fit.bse, errors, rtol=0.02)
    assert (errors > 1.05 * naive).any()


def test_predictions_draws_and_saved_fits_use_the_positions(network, fit, tmp_path):
    fit.save(tmp_path / "fit.zip")
    again, group = td.load(tmp_path / "fit.zip"), network.nodes["group"].to_numpy()
    pairs = network.pairs_of(np.arange(20))
    table, same = again.predict(pairs), np.equal(*group[pairs.T])
    pd.testing.assert_frame_equal(table, fit.predict(pairs))
    assert table["probability"][same].mean() > 5 * table["probability"][~same].mean()
    assert np.equal(*group[again.simulate(0).ties.T]).mean() > 0.6
    assert float(again.model.log_prob(network).detach()) == pytest.approx(fit.llf)
    assert np.isnan(fit.bic)


def test_the_order_of_the_nodes_does_not_matter(network, fit):
    shuffled = td.read_network(network.edges, network.nodes.sample(frac=1, random_state=0))
    other = td.fit(shuffled, latent=True, **MODEL)
    np.testing.assert_allclose(other.params, fit.params, atol=1e-6)


def test_samples_of_dyads_find_the_groups_too(network, fit):
    sampled = td.fit(network, latent=True, partners=50, **MODEL)
    assert sampled.positions.shape[1] == 4
    np.testing.assert_allclose(sampled.params, fit.params, atol=0.25)


def test_counts_have_positions_too():
    nodes = grouped(0, n=80).nodes
    theta = {"edges": -2, "homophily(team)": 1, "homophily(group)": 2}
    network = td.simulate(nodes, theta, family="poisson", homophily=["team", "group"])
    fit = td.fit(network, family="poisson", latent=True, **MODEL)
    assert fit.positions.shape[1] == 4
    assert fit.params["homophily(team)"] == pytest.approx(1, abs=0.12)
    assert fit.dispersion < 1.3


def test_an_attribute_that_echoes_the_groups_gets_a_warning(network):
    group, rng = network.nodes["group"], np.random.default_rng(0)
    nodes = network.nodes.assign(echo=group.where(rng.random(200) < 0.6, rng.permutation(group)))
    fit = td.fit(replace(network, nodes=nodes), latent=True, **MODEL | {"homophily": ["team", "echo"]})
    aligned = notice(fit, "aligned_positions")
    assert "echo" in aligned
    assert "team" not in aligned


@pytest.mark.slow
def test_the_checked_model_takes_positions_where_they_predict_better(network, tmp_path, monkeypatch):
    monkeypatch.setattr(thresholds, "MCMC_SECONDS", 0)
    fit = td.fit(network, **MODEL)
    fit.report(tmp_path / "report.html", gof=0)
    assert fit.checked().positions.shape[1] >= 3
    assert "Hidden groups" in (tmp_path / "report.html").read_text()
    assert plots.positions(fit.checked()).get_legend().get_texts()[0].get_text().startswith("team")
    theta = {"edges": -5, "homophily(team)": 1, "gwesp(0.5)": 0.7}
    closed = td.simulate(network.nodes, theta, closure=True, directed=False)
    checked = td.fit(closed, homophily=["team"], activity=[], n_lambdas=8).checked()
    assert "gwesp(0.5)" in checked.selected
    assert not checked.settings["latent"]


def test_a_dimension_that_chance_has_made_is_not_kept():
    """Training alone settles on one in this network."""
    assert td.fit(grouped(19, 0), latent=True, **MODEL).positions.shape[1] == 0


def test_positions_that_stand_in_for_node_effects_call_for_them():
    network = networks.uneven(120, sd=1.2)
    fit = td.fit(network, latent=2, n_lambdas=3)
    assert fit.positions.shape[1]
    assert with_code(fit, "degrees_vary")
