"""Learned terms. These are quick versions of experiments/learning.py."""

import numpy as np
import pytest
import torch

import torchdyad as td
from experiments import learning
from tests.support import networks
from tests.support.notices import raising, with_code


def test_bandwidths_find_the_two_columns_that_matter():
    result = learning.bandwidths(seed=0, n=250)
    assert result["narrowest"] == "x0 x1"
    assert result["gap_closed"] > 0.85


@pytest.mark.slow
def test_a_neural_similarity_finds_the_rings():
    assert learning.rings(seed=0, n=250)["gap_closed"] > 0.7


@pytest.mark.slow
def test_noise_is_not_selected_on_fresh_dyads():
    assert not any(learning.noise(seed, learn_share=0.5) for seed in range(3))


def test_the_summary_tells_which_dyads_did_what(office):
    options = {"homophily": {"age": "learned_gaussian"}, "lambdas": [0], "learn_epochs": 2}
    split, whole = td.fit(office, **options), td.fit(office, learn_share=1, **options)
    assert sum(split.dyads.values()) == office.n_dyads == whole.dyads["selection"]
    assert (
        f"{split.dyads['learning']} dyads trained homophily(age); {split.dyads['selection']} others"
        in split.summary()
    )
    assert with_code(whole, "judged_on_same_dyads")
    assert split.params.equals(td.fit(office, **options).params)


def test_learning_never_sees_the_ties_kept_for_selection(office):
    options = {"homophily": {"age": "neural"}, "lambdas": [0], "learn_epochs": 3}
    fit = td.fit(office, **options)
    share = fit.problem.partition
    kept = share.holds(*share.keys(office)[office.ties.T.copy()]).numpy()
    fewer = td.read_network(office.edges[~kept | (np.arange(office.n_edges) % 2 == 0)], office.nodes)
    assert td.fit(fewer, **options).embedding().equals(fit.embedding())


def test_a_users_encoder_runs_on_nodes_and_is_not_changed(office):
    sizes, encoder = [], torch.nn.Linear(1, 2)
    encoder.register_forward_hook(lambda module, inputs, output: sizes.append(len(output)))
    before = encoder.weight.clone()
    fit = td.fit(office, homophily={"age": td.similarity.Neural(encoder)}, learn_epochs=2, lambdas=[0])
    assert max(sizes) == office.n_nodes
    assert torch.equal(encoder.weight, before)
    assert fit.embedding().index.equals(office.ids)


@pytest.mark.parametrize("directed", [True, False])
def test_a_learned_node_effect_finds_a_bump(directed):
    nodes, role = networks.staff(120)[["id", "age"]], "sender" if directed else "activity"
    bump = np.exp(-(((nodes["age"] - 40) / 6) ** 2))
    network = td.simulate(nodes.assign(bump=bump), {"edges": -3.5, f"{role}(bump)": 2}, directed=directed)
    fit = td.fit(network, exclude=["age", "bump"], lambdas=[0], **{role: {"age": "neural"}})
    assert abs(np.corrcoef(fit.embedding()["z1"], bump)[0, 1]) > 0.9


@pytest.mark.slow
def test_a_projection_finds_two_of_64_columns():
    scores = learning.embedding(64, rotated=False, n=200)
    assert min(scores["mahalanobis"], scores["neural"]) > 1.01 * scores["learned_gaussian"]


def test_learning_that_gains_nothing_gets_a_notice(office):
    noise = td.read_network(office.edges, office.nodes.assign(age=np.random.default_rng(5).normal(size=50)))
    with raising("nothing_learned"):
        td.fit(noise, homophily={"age": "mahalanobis"}, sender=[], receiver=[], lambdas=[0])
