"""Encoders that see the ties."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import special

import torchdyad as td
from tests.support.notices import raising
from tests.training.encoders import QUICK, Smooth, Tower, toy
from torchdyad.data.graph import pair_keys
from torchdyad.results.predicting import held_out_partition
from torchdyad.training import learning


@pytest.fixture(scope="module")
def network():
    return toy()


@pytest.fixture(scope="module")
def graph(network):
    return td.fit(network, homophily={"f": "graph"}, holdout=0.2, **QUICK)


def test_no_encoder_is_given_a_tie_that_it_scores(network, monkeypatch):
    given, overlaps, n = [], [], network.n_nodes

    class Spy(Smooth):
        def encode(self, x, edge_index):
            given.append(set(pair_keys(edge_index.numpy().T, n)))
            return super().encode(x, edge_index)

    def watched(basis, effects, pairs, *others):
        result = plain(basis, effects, pairs, *others)
        overlaps.append(len(given[-1] & set(pair_keys(pairs, n))))
        return result

    plain = learning.pair_log_prob
    monkeypatch.setattr(learning, "pair_log_prob", watched)
    fit = td.fit(network, homophily={"f": Spy()}, holdout=0.2, **QUICK)
    assert len(overlaps) > 20
    assert not any(overlaps)
    keys = pair_keys(network.ties, n)
    judged = fit.problem.partition.contains(network, network.ties)
    judged |= held_out_partition(fit).contains(network, network.ties)
    real = [each for each in given if each <= set(keys)]
    assert set().union(*real) == set(keys[~judged])

    given.clear()
    fit.model.log_prob(network, positions=torch.tensor(network.ties[:5]))
    assert given == [set(keys[5:])]
    with pytest.raises(td.InputError, match="never given a tie that it scores"):
        fit.model.log_prob(network)


def test_the_estimate_is_a_logistic_regression_on_the_encodings_of_the_other_ties(network, graph):
    pairs = np.argwhere(np.triu(np.ones((120, 120)), 1))
    judged = graph.problem.partition.contains(network, pairs)
    known = ~judged & ~held_out_partition(graph).contains(network, pairs)
    tied = network.adjacency()[pairs[:, 0], pairs[:, 1]]
    (feature, module), ties = graph.terms.similarities[0], pairs[known & (tied > 0)]
    z = module.encode(graph.terms.inputs(network.nodes)[feature], torch.from_numpy(network.edge_index(ties)))
    design = np.column_stack([np.ones(len(pairs)), module.compare(z, z).numpy()[tuple(pairs.T)]])[judged]
    chances = special.expit(design @ graph.params.to_numpy())
    assert design.T @ (tied[judged] - chances) == approx([0, 0], abs=1e-4)
    information = design.T * chances * (1 - chances) @ design
    assert list(graph.bse) == approx(np.sqrt(np.linalg.inv(information).diagonal()))


def test_the_prediction_of_a_tie_does_not_rest_on_it(network):
    (i, j), spoilt = network.ties[0], []

    class Spy(Smooth):
        def encode(self, x, edge_index):
            z = super().encode(x, edge_index)
            is_given = ((edge_index[0] == i) & (edge_index[1] == j)).any()
            return z * torch.where(torch.arange(len(z)) == i, -1, 1)[:, None] if spoilt and is_given else z

    fit = td.fit(network, homophily={"f": Spy()}, **QUICK)
    before = fit.predict([(i, j), (i, 119)])["probability"]
    spoilt.append(True)
    assert list(fit.predict([(i, j), (i, 119)])["probability"] == before) == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("how", [td.similarity.Graph, Smooth], ids=["graph", "own"])
def test_noise_is_not_selected(how):
    options = QUICK | {"lambdas": None, "n_lambdas": 4, "homophily": {"f": how()}}
    assert [td.fit(toy(150, seed, signal=False), **options).selected for seed in range(2)] == [["edges"]] * 2


def test_an_encoder_with_a_graph_of_its_own_gets_all_nodes_and_a_notice():
    class Holds(Tower):
        def __init__(self, matrix):
            super().__init__()
            self.register_buffer("matrix", matrix)

        def encode(self, x):
            return super().encode(self.matrix @ x)

    large = toy(400)
    with raising("own_graph"):
        td.fit(large, homophily={"f": Holds(torch.eye(400).roll(1, 0))}, **QUICK | {"learn_epochs": 1})


def test_a_sparse_buffer_is_checkpointed_and_saved(network, tmp_path):
    class Holds(Tower):
        def __init__(self):
            super().__init__()
            self.register_buffer("matrix", torch.eye(3).to_sparse())

    fit = td.fit(network, homophily={"f": Holds()}, checkpoint=tmp_path, **QUICK)
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip", {"homophily(f)": Holds()}).top_ties().equals(fit.top_ties())


def test_a_graph_fit_is_saved_reported_and_not_simulated(graph, tmp_path):
    graph.save(tmp_path / "fit.zip")
    opened = td.load(tmp_path / "fit.zip")
    assert opened.top_ties().equals(graph.top_ties())
    assert list(opened.select(cov_type="model").bse) == approx(list(graph.bse))
    opened.report(tmp_path / "report.html", second_model=False)
    with pytest.raises(td.InputError, match="no distribution of whole networks"):
        graph.simulate()


def test_a_new_node_is_drawn_to_the_neighbours_of_its_known_ties(network, graph):
    new = pd.DataFrame([network.nodes.mean()], index=pd.Index([500], name="id"))
    hub = int(network.degrees.argmax())
    neighbours = network.adjacency()[[hub]].indices
    alone, tied = (
        graph.predict([(500, hub)], new, ties=ties)["probability"].item()
        for ties in (None, [(500, k) for k in neighbours])
    )
    assert tied > 2 * alone


def test_tags_stay_sparse_and_give_what_their_dense_columns_give():
    rng = np.random.default_rng(0)
    marks = rng.random((60, 30)) < 0.1
    nodes = pd.DataFrame({"words": [[f"w{k:02}" for k in np.flatnonzero(row)] or ["w00"] for row in marks]})
    network = td.read_network(toy(60).edges, nodes, directed=False)
    terms, network = td.terms.build_terms(network, homophily={"words": "graph"}, activity=[])
    ((feature, module),) = terms.similarities
    sparse, edge_index = terms.inputs(network.nodes)[feature], torch.from_numpy(network.edge_index())
    assert len(sparse.values) == network.nodes["words"].map(len).sum()
    dense = torch.from_numpy(sparse.scipy().toarray())
    torch.testing.assert_close(module.encode(sparse, edge_index), module.encode(dense, edge_index))


@pytest.mark.parametrize(
    ("module", "symmetric"),
    [(td.similarity.Graph(4), True), (Smooth(), True), (td.similarity.TwoTower(2), False)],
)
def test_they_pass_the_checks_for_a_users_class(module, symmetric):
    x = torch.randn(12, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    td.testing.check_similarity(module, x, symmetric=symmetric)
    if not symmetric:
        module.prepare(x)
        module.constants.data[0] += 1
        assert not torch.allclose(module(x, x), module(x, x).T)


@pytest.mark.slow
def test_pygs_layers_and_link_splits_work_as_they_come(network):
    from torch_geometric.data import Data
    from torch_geometric.nn import GCN
    from torch_geometric.transforms import RandomLinkSplit

    torch.manual_seed(0)
    data = Data(x=torch.tensor(network.nodes.to_numpy()), edge_index=torch.from_numpy(network.edge_index()))
    train, _, test = RandomLinkSplit(0.05, 0.2, is_undirected=True)(data)
    read = td.read_network(train, directed=False)
    assert (2 * read.n_edges, list(read.nodes)) == (train.num_edges, [f"x{k}" for k in range(6)])
    options = QUICK | {"groups": {"f": list(read.nodes)}, "learn_epochs": 5}
    fit = td.fit(read, homophily={"f": td.similarity.Neural(GCN(6, 8, 2, 4))}, **options)
    assert fit.terms.seeing_ties == ["homophily(f)"]
    chances = fit.predict(test.edge_label_index, as_tensor=True)
    assert chances.shape == test.edge_label.shape
    assert fit.evaluate(test.edge_label_index, test.edge_label)["auc"] > 0.65


@pytest.mark.slow
def test_the_config_for_graphs_ranks_coras_held_out_ties(shared, cli, tmp_path):
    from experiments.links import split

    cora = td.read_network(shared / "data/cora/edges.csv", shared / "data/cora/words.json", directed=False)
    train, _, (pairs, tied) = split(cora, 0, 0.05, 0.1)
    train.edges.to_csv(tmp_path / "train.csv", index=False)
    pd.DataFrame(pairs, columns=["source", "target"]).to_csv(tmp_path / "pairs.csv", index=False)
    config = Path(__file__).parents[2] / "configs/links/graph.yaml"
    files = [f"--edges={tmp_path}/train.csv", f"--nodes={shared}/data/cora/words.json"]
    assert cli("fit", f"--config={config}", *files, f"--out={tmp_path}/run")[0] == 0
    assert (
        cli("predict", f"--fit={tmp_path}/run", f"--pairs={tmp_path}/pairs.csv", f"--out={tmp_path}/p.csv")[0]
        == 0
    )
    chances = pd.read_csv(tmp_path / "p.csv")["probability"].to_numpy()
    assert (chances[tied > 0, None] > chances[tied == 0]).mean() > 0.945
