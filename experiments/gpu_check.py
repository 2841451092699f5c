"""Compare a GPU's results and times with the CPU's: ``make gpu-check``. It needs no data."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import torch

import torchdyad as td

FIXED = {"homophily": ["team", "x0"], "sender": ["x1"], "receiver": [], "n_lambdas": 10}
LEARNED = {
    "groups": {"x": ["x0", "x1", "x2"]},
    "sender": [],
    "receiver": [],
    "lambdas": [0],
    "learn_epochs": 3,
}
# For each piece of work, its options, and by how many standard errors the two devices may differ.
WORK = {
    "path": (FIXED | {"holdout": 0.1}, 0.001),
    "path in float32": (FIXED | {"precision": 32}, 0.05),
    "random effects": (FIXED | {"random_effects": True, "n_lambdas": 4}, 0.05),
    "neural": (LEARNED | {"homophily": {"x": "neural"}}, 0.5),
    "two towers": (LEARNED | {"homophily": [], "affinity": ["x"], "precision": 32}, 0.5),
    # Each device draws its own dropout.
    "graph in bf16": (LEARNED | {"homophily": {"x": "graph"}, "precision": "bf16"}, 3.0),
}


def drawn(n):
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame(rng.normal(size=(n, 3))).add_prefix("x").assign(id=range(n), team=np.arange(n) % 4)
    theta = {"edges": np.log(3 / n), "reciprocity": 1.5, "homophily(team)": 1, "homophily(x0)": 2}
    return td.simulate(nodes.assign(team="t" + nodes["team"].astype(str)), theta, heterogeneity=0.3, seed=0)


def compared(network, name):
    options, allowed = WORK[name]
    fits, seconds = {}, {}
    for device in ("cpu", "cuda"):
        start = time.perf_counter()
        fits[device] = td.fit(network, accelerator=device, progress=False, **options)
        fits[device].top_ties()
        seconds[f"{device}_seconds"] = time.perf_counter() - start
    gap = ((fits["cuda"].params - fits["cpu"].params) / fits["cpu"].bse).abs().max()
    return {"work": name, **seconds, "gap_in_errors": gap, "agrees": bool(gap <= allowed)}


def main():
    if not torch.cuda.is_available():
        return "torch finds no CUDA GPU. Install a build of torch for yours into .venv, and run this again."
    warnings.simplefilter("ignore", td.Notice)
    network = drawn(2000)
    table = pd.DataFrame([compared(network, name) for name in WORK])
    print(f"{torch.cuda.get_device_name()}, {network.size}\n{table.round(4).to_string(index=False)}")
    return None if table["agrees"].all() else "Some results differ between the devices."


if __name__ == "__main__":
    sys.exit(main())
