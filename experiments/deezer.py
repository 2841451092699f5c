"""The paper's analysis of Deezer, and that of a whole country: ``python -m experiments.deezer --help``."""

import subprocess
import sys
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from matplotlib.figure import Figure
from scipy.sparse import csgraph

import torchdyad as td
from experiments.common import RESULTS, ROOT, config, save
from experiments.joint import own_statistics


def connected_sample(network, size, rng):
    """The first ``size`` users that a breadth-first search reaches from a random one."""
    adjacency = network.adjacency()
    for start in rng.permutation(network.n_nodes):
        reached = csgraph.breadth_first_order(adjacency, start, directed=False, return_predecessors=False)
        if len(reached) >= size:
            return network.subset(np.isin(np.arange(network.n_nodes), reached[:size]))
    raise SystemExit(f"No {size} users are connected.")


def sampled(edges, genres, samples, size):
    """How often each term is selected, among the samples that have it."""
    options, rng, rows = config("deezer/paper.yaml"), np.random.default_rng(0), []
    network = td.read_network(
        edges, genres, **{name: options.pop(name) for name in ("directed", "drop_isolates")}
    )
    network = network.subset(network.nodes["tags"].fillna("").map(len).to_numpy() > 0)
    for _ in range(samples):
        fit = td.fit(connected_sample(network, size, rng), **options)
        for criterion in ("nbic", "bic"):
            rows += [(criterion, term, value) for term, value in fit.select(criterion).params.items()]
    table = pd.DataFrame(rows, columns=["criterion", "term", "estimate"]).replace({"estimate": {0: np.nan}})
    counts = table.groupby(["criterion", "term"])["estimate"].agg(
        samples="size", selected="count", least="min", most="max"
    )
    return (
        counts.query("selected > 0")
        .reset_index()
        .sort_values(["criterion", "selected"], ascending=False, kind="stable")
    )


def whole(edges, genres, country, name):
    """The fit of one of configs/deezer."""
    out = Path("runs", f"deezer-{country}-{name}")
    flags = [
        f"--config={ROOT / 'configs/deezer' / name}.yaml",
        f"--edges={edges}",
        f"--nodes={genres}",
        f"--out={out}",
    ]
    subprocess.run([sys.executable, "-m", "torchdyad", "fit", *flags], check=True)
    return td.load(out / "fit.zip")


def record(fit, country):
    table = fit.table().assign(model_std_error=fit.select(cov_type="model").bse).loc[fit.selected]
    save(
        table[["estimate", "std_error", "model_std_error", "p_value"]].reset_index(), f"deezer_{country}.csv"
    )
    figure = Figure((7.5, 1 + 0.21 * len(fit.selected)), layout="constrained")
    td.plots.effects(fit, figure.subplots())
    figure.savefig(RESULTS / f"deezer_{country}.png", dpi=90)


def record_closure(fit, country):
    """The estimates, and how well 30 networks drawn from them repeat the observed statistics."""
    table = fit.table().loc[fit.selected, ["estimate", "std_error", "p_value"]]
    save(table.reset_index(), f"deezer_{country}_closure.csv")
    save(pd.DataFrame([own_statistics(country, fit, 30)]), f"deezer_{country}_redrawn.csv")


def main(
    folder: Path,
    country: Literal["RO", "HR", "HU"] = "RO",
    part: Literal["both", "samples", "whole", "closure"] = "both",
    samples: int = 20,
    size: int = 500,
):
    """Fit samples in the paper's way, and the whole country: undirected, and with closure and node effects.

    Args:
        folder: Holds the files as SNAP publishes them, such as RO_edges.csv and RO_genres.json.
    """
    edges, genres = folder / f"{country}_edges.csv", folder / f"{country}_genres.json"
    if part in ("both", "samples"):
        save(sampled(edges, genres, samples, size), f"deezer_{country}_samples.csv")
    if part in ("both", "whole"):
        record(whole(edges, genres, country, "country"), country)
    if part in ("both", "closure"):
        record_closure(whole(edges, genres, country, "closure"), country)


if __name__ == "__main__":
    try:
        auto_cli(main, as_positional=False)
    except td.InputError as error:
        raise SystemExit(error) from None
