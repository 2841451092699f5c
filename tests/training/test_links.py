"""Encoders that see the ties, scores that are not symmetric, and learning as a Lightning run."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytest import approx
from scipy import special

import torchdyad as td
from tests.cases.pretend_cuda import FakeCuda, pretend
from tests.support.notices import raising, with_code
from torchdyad.data.graph import pair_keys
from torchdyad.engine.sums.partition import Partition
from torchdyad.results.predicting import held_out_partition
from torchdyad.training import batches, learning

COLUMNS = [f"f{k}" for k in range(6)]
QUICK = {"groups": {"f": COLUMNS}, "activity": [], "lambdas": [0], "learn_epochs": 2, "progress": False}


def toy(n=120, seed=0, signal=True):
    """Four groups, noisy features, and ties mostly within a group; or at random."""
    rng = np.random.default_rng(seed)
    group = rng.integers(4, size=n)
    x = rng.normal(size=(4, 6))[group] + 0.7 * rng.normal(size=(n, 6))
    chances = np.where(group[:, None] == group, 24 / n, 1.5 / n) if signal else 8 / n
    pairs = np.argwhere(np.triu(rng.random((n, n)) < chances, 1))
    edges = pd.DataFrame(pairs, columns=["source", "target"])
    return td.read_network(edges, pd.DataFrame(x, columns=COLUMNS), directed=False)


class Tower(td.similarity.Cosine):
    def __init__(self):
        super().__init__()
        self.map = torch.nn.Linear(6, 4)

    def encode(self, x):
        return super().encode(self.map(x))


class Smooth(td.similarity.Similarity):
    """The mean of a node's neighbours. It leaves the comparison to the default."""

    def __init__(self):
        super().__init__()
        self.map = torch.nn.Linear(6, 8)

    def encode(self, x, edge_index):
        z = self.map(x)
        return z.index_add(0, edge_index[1], z[edge_index[0]])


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


def in_a_cycle(n=150):
    """Each of three groups sends its ties to the next."""
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=n)
    x = np.eye(3, 6)[group] + 0.2 * rng.normal(size=(n, 6))
    ties = rng.random((n, n)) < np.where((group[:, None] + 1) % 3 == group, 0.2, 0.01)
    return ties & ~np.eye(n, dtype=bool), pd.DataFrame(x, columns=COLUMNS)


def test_two_towers_learn_what_no_symmetric_score_can():
    network = td.read_network(*in_a_cycle())
    options = QUICK | {"homophily": [], "sender": [], "receiver": [], "learn_epochs": 12, "holdout": 0.2}
    fit = td.fit(network, affinity={"f": "two_tower"}, reciprocity=False, **options)
    assert fit.held_out["auc"] > 0.78
    (feature, module), (edges, effect) = fit.terms.similarities[0], fit.params
    x = fit.terms.inputs(network.nodes)[feature]
    right = special.expit(edges + effect * module(x, x).numpy())[[3, 8], [8, 3]]
    assert list(fit.predict([(3, 8), (8, 3), (1, 2)])["probability"][:2]) == approx(right)
    with pytest.raises(td.InputError, match="an undirected tie has no sender"):
        td.fit(toy(), affinity=["f"], **QUICK)


def test_between_two_modes_a_score_need_not_be_symmetric_and_each_has_its_columns():
    class Two(td.similarity.Similarity):
        def __init__(self):
            super().__init__()
            self.left, self.right = torch.nn.Linear(6, 4), torch.nn.Linear(6, 4)

        def forward(self, a, b):
            return torch.tanh(self.left(a) @ self.right(b).T)

    ties, nodes = in_a_cycle()
    edges = pd.DataFrame(np.argwhere(ties), columns=["source", "target"]).query("source < 75 <= target")
    options = QUICK | {"sender": [], "receiver": [], "learn_epochs": 8}
    shared = td.read_network(edges, [nodes[:75], nodes[75:]], two_mode=True)
    assert td.fit(shared, homophily={"f": Two()}, **options).pvalues["homophily(f)"] < 0.001
    own = td.read_network(edges, [nodes[:75], nodes[75:].add_prefix("t")], two_mode=True)
    fit = td.fit(own, affinity=["f"], homophily=[], **options | {"groups": {"f": list(own.nodes)}})
    assert (fit.network.n_nodes, fit.pvalues["affinity(f)"] < 0.001) == (150, True)


def test_an_epoch_of_sampled_dyads_is_unbiased(monkeypatch, network):
    share, _ = Partition(3).split(0, 0.4)
    dyads, rng = batches.Dyads(network, share), np.random.default_rng(0)

    def total():
        return sum(each.weights @ (1 + each.pairs[:, 0]) for each in dyads.epoch(4, 500, rng))

    pairs = np.argwhere(np.triu(np.ones((120, 120)), 1))
    right = (1 + pairs[share.contains(network, pairs), 0]).sum()
    assert total() == right
    monkeypatch.setattr(batches, "_MOST_LISTED", 0)
    assert np.mean([total() for _ in range(40)]) == approx(right, rel=0.015)


def test_a_batch_encodes_only_its_own_nodes_and_once(network):
    rows = []

    class Spy(Tower):
        def encode(self, x):
            rows.append(len(x))
            return super().encode(x)

    terms, built = td.terms.build_terms(network, groups={"f": COLUMNS}, homophily={"f": Spy()}, activity=[])
    rows.clear()
    td.model.DyadModel(terms).log_prob(built, positions=torch.tensor([[0, 1], [2, 1]]))
    assert rows == [3]


class Log(pl.loggers.Logger):
    name, version = "log", 0

    def __init__(self):
        super().__init__()
        self.settings, self.steps, self.metrics = [], [], {}

    def log_hyperparams(self, params):
        self.settings.append(params)

    def log_metrics(self, metrics, step=None):
        self.steps.append(step)
        self.metrics |= metrics


@pytest.mark.parametrize(("precision", "dtype"), [(32, torch.float32), ("bf16", torch.bfloat16)])
def test_learning_is_the_users_lightning_run(network, precision, dtype):
    types, seen, log = set(), [], Log()

    class Spy(Tower):
        def encode(self, x):
            if self.training and torch.is_grad_enabled():
                types.add(self.map(x).dtype)
            return super().encode(x)

    class Watch(pl.Callback):
        def on_train_end(self, trainer, module):
            (optimizer,) = trainer.optimizers
            seen.append((trainer.global_step, type(optimizer), optimizer.param_groups[0]["lr"]))

    fit = td.fit(
        network,
        homophily={"f": Spy()},
        precision=precision,
        learn_callbacks=[Watch()],
        learn_trainer={"max_epochs": 3, "accumulate_grad_batches": 2, "gradient_clip_val": 1.0},
        learn_optimizer=partial(torch.optim.AdamW, lr=0.08),
        learn_scheduler={"class_path": "torch.optim.lr_scheduler.ExponentialLR", "init_args": {"gamma": 0.5}},
        logger=log,
        holdout=0.2,
        **QUICK | {"lambdas": None, "n_lambdas": 3},
    )
    assert (types, seen) == ({dtype}, [(15, torch.optim.AdamW, 0.01)])
    assert log.steps == sorted(log.steps)
    assert log.settings[-1]["holdout"] == 0.2
    assert log.metrics["held_out/auc"] == fit.held_out["auc"] > 0.6
    assert {"learning/loss", "learning/held_out_loglik", "bic"} <= set(log.metrics)


def test_a_callback_of_the_other_package_is_refused_with_what_to_import(network):
    stranger = type("Timer", (), {"__module__": "lightning.pytorch.callbacks.timer"})
    for spec in (stranger(), "lightning.pytorch.callbacks.Timer"):
        with pytest.raises(td.InputError, match="import pytorch_lightning"):
            td.fit(network, callbacks=[spec])


@pytest.mark.slow
def test_on_a_pretend_gpu_a_step_never_waits_and_prediction_stays_there(network, monkeypatch):
    waits = []

    class Count(pl.Callback):
        def on_train_batch_start(self, *_):
            FakeCuda.to_host.clear()

        def on_train_batch_end(self, *_):
            waits.append(len(FakeCuda.to_host))

    options = QUICK | {"homophily": {"f": td.similarity.Graph(8)}, "learn_epochs": 1, "seed": 7}
    right = td.fit(network, **options)
    with pretend(monkeypatch) as fake:
        fit = td.fit(network, accelerator="cuda", learn_callbacks=[Count()], **options)
        before = FakeCuda.on_gpu
        top = fit.top_ties()
        assert FakeCuda.on_gpu > before
    assert (len(waits), max(waits) <= 1, fake.seeds) == (10, True, [7])
    pd.testing.assert_frame_equal(top, right.top_ties(), atol=1e-5)


def test_a_model_from_ones_own_loop_becomes_a_fit(network, tmp_path):
    terms, built = td.terms.build_terms(network, groups={"f": COLUMNS}, homophily={"f": Tower()}, activity=[])
    model = td.model.DyadModel(terms)
    optimizer = torch.optim.LBFGS([model.theta], line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = -model.log_prob(built)
        value.backward()
        return value

    optimizer.step(loss)
    fit = td.as_fit(model, built, progress=False)
    assert list(fit.params) == approx(model.theta.tolist(), abs=1e-3)
    assert fit.bse.notna().all()
    assert with_code(fit, "judged_on_same_dyads")
    assert terms.learned
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip", {"homophily(f)": Tower()}).top_ties().equals(fit.top_ties())


def test_the_command_predicts_with_a_users_class_only_when_asked(network, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network.edges.to_csv("e.csv", index=False)
    network.nodes.to_csv("n.csv")
    lines = ["edges: e.csv", "nodes: n.csv", "directed: false", f"groups: {{f: {COLUMNS}}}", "activity: []"]
    lines += [f"homophily: {{f: {{class_path: {__name__}.Tower}}}}", "lambdas: [0]", "learn_epochs: 1"]
    Path("c.yaml").write_text("\n".join(lines))
    assert cli("fit", "--config=c.yaml", "--gof=0", "--second_model=false", "--out=run")[0] == 0
    command = ["predict", "--fit=run", "--top=3", "--out=p.csv"]
    assert "--modules" in cli(*command)[2]
    assert cli(*command, "--modules=run/config.yaml")[0] == 0
    assert len(pd.read_csv("p.csv")) == 3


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
