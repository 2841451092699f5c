"""Classes that differ in density. Run as a module, it writes the ties that lme4.R reads."""

import sys

import numpy as np
import pandas as pd

import torchdyad as td


def classes(count=12, size=15, seed=0, sd=0.5, node_sd=0.0, directed=True):
    rng, block = np.random.default_rng(seed), np.repeat(np.arange(count), size)
    nodes = pd.DataFrame(
        {"class": block, "sex": rng.choice(["f", "m"], len(block)), "budget": rng.normal(size=count)[block]}
    )
    sex, (a, b) = nodes["sex"].to_numpy(), node_sd * rng.normal(size=(2, len(block)))
    own = sd * rng.normal(size=count)[block] + 0.4 * nodes["budget"].to_numpy() + a
    logits = -1.8 + 0.8 * (sex[:, None] == sex) + own[:, None] + (b if directed else a)
    x = (rng.logistic(size=logits.shape) < logits) & (block[:, None] == block) & (np.eye(len(block)) == 0)
    return td.read_network(
        np.argwhere(x if directed else np.triu(x)),
        nodes.assign(id=nodes.index),
        blocks="class",
        directed=directed,
    )


if __name__ == "__main__":
    network = classes(node_sd=0.5)
    i, j = network.pairs_of(np.arange(network.n_nodes)).T
    nodes = network.nodes
    table = nodes.iloc[i].assign(
        sender=i,
        receiver=j,
        tie=network.adjacency()[i, j],
        same=1 * (nodes["sex"].to_numpy()[i] == nodes["sex"].to_numpy()[j]),
    )
    table.to_csv(sys.stdout, index=False)
