"""Link prediction with learned similarities: ``python -m experiments.links [PART ...]``."""

import resource
import time

import numpy as np
import pandas as pd
import torch
from scipy import stats

import torchdyad as td
from experiments.common import config, data, over_seeds, run_parts
from torchdyad.results.predicting import held_out_partition

# The settings of configs/links/graph.yaml were chosen on the splits of the seeds 100 to 102.
SEEDS = range(5)
GRAPH = {
    name: value
    for name, value in config("links/graph.yaml").items()
    if name not in ("directed", "second_model", "gof")
} | {"progress": False}


def cora():
    return td.read_network(data("cora/edges.csv"), data("cora/words.json"), directed=False)


def split(network, seed, validation, test):
    """The network to train on; and for each share, its ties with as many other pairs, and which are tied."""
    rng = np.random.default_rng(seed)
    ties = rng.permutation(network.ties)
    others = rng.integers(network.n_nodes, size=(len(ties), 2))
    others = others[(others[:, 0] != others[:, 1]) & (network.adjacency()[tuple(others.T)] == 0)]
    first, second = round(validation * len(ties)), round((validation + test) * len(ties))
    parts = []
    for part in (slice(0, first), slice(first, second)):
        pairs = network.ids.to_numpy()[np.concatenate([ties[part], others[part]])]
        parts.append((pairs, np.repeat([1, 0], len(pairs) // 2)))
    return network.with_ties(ties[second:]), *parts


def autoencoder(network):
    """The embeddings of PyG's graph autoencoder, with the widths and the 200 epochs of Kipf and Welling."""
    from torch_geometric.nn import GAE, GCN

    words = network.nodes["tags"].explode()
    x = torch.tensor(pd.crosstab(words.index, words).reindex(network.ids).to_numpy(), dtype=torch.float32)
    edge_index = torch.from_numpy(network.edge_index())
    start = time.perf_counter()
    model = GAE(GCN(x.shape[1], 32, 2, 16, cached=True))
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(200):
        optimizer.zero_grad()
        model.recon_loss(model.encode(x, edge_index), edge_index).backward()
        optimizer.step()
    return model.encode(x, edge_index).detach().numpy(), time.perf_counter() - start


def against_autoencoder():
    """Cora at 85/5/10."""
    network = cora()
    td.fit(network, **GRAPH | {"learn_epochs": 1})
    for seed in SEEDS:
        train, _, (pairs, tied) = split(network, seed, 0.05, 0.1)
        start = time.perf_counter()
        fit = td.fit(train, seed=seed, **GRAPH)
        seconds = time.perf_counter() - start
        scores = fit.evaluate(pairs, tied)
        torch.manual_seed(seed)
        z, their_seconds = autoencoder(train)
        theirs = z[network.pair_positions(pairs)].prod(1).sum(1)
        yield {
            "seed": seed,
            "auc": scores["auc"],
            "average_precision": scores["average_precision"],
            "seconds": seconds,
            "autoencoder_auc": (theirs[tied > 0, None] > theirs[tied == 0]).mean(),
            "autoencoder_seconds": their_seconds,
        }


def hits():
    """Cora at 70/10/20. The validation ties are not used."""
    network = cora()
    for seed in SEEDS:
        train, _, test = split(network, seed, 0.1, 0.2)
        yield {"seed": seed, "hits@100": td.fit(train, seed=seed, **GRAPH).evaluate(*test)["hits@100"]}


def calibration():
    """All held-out dyads of Cora, by decile of the probability that the other dyads give them."""
    network = cora()
    pairs = np.argwhere(np.triu(np.ones((network.n_nodes,) * 2, bool), 1))
    fit = td.fit(network, holdout=0.15, **GRAPH)
    pairs = pairs[held_out_partition(fit).contains(network, pairs)]
    unseen = fit.of(fit.outcome(graph=network.with_ties(network.ties_outside(pairs))))
    table = unseen.predict(network.ids.to_numpy()[pairs])[["probability"]]
    table["observed"] = network.adjacency()[tuple(pairs.T)]
    for decile, sums in table.groupby(pd.qcut(table["probability"], 10, labels=False)).sum().iterrows():
        expected, observed = sums
        tails = stats.poisson.cdf(observed, expected), stats.poisson.sf(observed - 1, expected)
        yield {"decile": decile + 1, "expected": expected, "observed": observed, "p": min(2 * min(tails), 1)}


def selected_in_noise(seed):
    rng = np.random.default_rng([seed, 1])
    nodes = pd.DataFrame(rng.normal(size=(200, 16))).add_prefix("x").assign(id=range(200))
    network = td.simulate(nodes, {"edges": -3.6}, directed=False, seed=seed)
    options = {"groups": {"x": list(network.nodes)}, "homophily": {"x": "graph"}, "activity": []}
    fit = td.fit(network, n_lambdas=5, seed=seed, progress=False, **options)
    yield {"nodes": 200, "selected": float("homophily(x)" in fit.selected)}


def noise():
    """The share of random graphs with features of noise in which BIC selects "graph"."""
    return over_seeds(selected_in_noise, 100, ["nodes"])


def scale():
    """Nodes in 50 groups, with 128 features and five ties each. The peak is that of the process so far."""
    for n in (10_000, 100_000):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(50, 128))[np.arange(n) % 50] + 2 * rng.normal(size=(n, 128))
        sources = rng.integers(n, size=5 * n)
        steps = np.where(
            rng.random(5 * n) < 0.8, 50 * rng.integers(1, n // 50, 5 * n), rng.integers(1, n, 5 * n)
        )
        edges = pd.DataFrame({"source": sources, "target": (sources + steps) % n})
        network = td.read_network(edges, pd.DataFrame(x).add_prefix("x"), directed=False)
        options = GRAPH | {"groups": {"x": list(network.nodes)}, "homophily": {"x": "graph"}, "partners": 256}
        start = time.perf_counter()
        fit = td.fit(network, **options)
        yield {
            "nodes": n,
            "ties": network.n_edges,
            "z": fit.params.iloc[1] / fit.bse.iloc[1],
            "seconds": time.perf_counter() - start,
            "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        }


def words():
    """The lasso with a term for each of Cora's words."""
    network = cora()
    start = time.perf_counter()
    fit = td.fit(network, homophily={"tags": "match_level"}, activity=[], progress=False)
    yield {"terms": len(fit.params), "selected": len(fit.selected), "seconds": time.perf_counter() - start}


if __name__ == "__main__":
    run_parts("links", against_autoencoder, hits, calibration, noise, scale, words)
