"""Networks that no peer can fit. Each run is a process of its own, so that its memory can be told."""

import json
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchdyad as td
from experiments.benchmark import workloads
from experiments.benchmark.timing import fastest, measured
from experiments.common import ROOT, data, deezer
from torchdyad.engine.sums import workers
from torchdyad.engine.sums.dyads import DyadSum


@cache
def _romania():
    terms, network = td.terms.build_terms(deezer("RO"))
    return DyadSum(td.model.DyadModel(terms), network)


def unit():
    """The seconds of the tiles' two matrix products on all genres, for one pass over Romania."""
    dyads = _romania()
    v = torch.rand(dyads.profiles.size, 2 + dyads.basis.n_factors, dtype=torch.float64)
    by_column = v.T.contiguous()

    def products(tiles):
        for tile in tiles:
            out = dyads.profiles.scratch("logits", 1, *tile.shape)[0]
            by_column[1:, tile.columns] @ torch.mm(v[tile.rows], v[tile.columns].T, out=out).T

    return fastest(partial(workers.in_threads, products, dyads.tiles, workers.available()), 3)[0]


def _command(out, edges, nodes, *flags):
    """``torchdyad fit``, from the files to the report."""
    files = ["--edges", edges, "--nodes", nodes, "--out", out]
    _, seconds, memory = measured("-m", "torchdyad", "fit", *files, *flags)
    selected = json.loads(Path(out, "summary.json").read_text("utf-8"))["selected"]
    converged = pd.read_csv(Path(out, "path.csv"))["converged"].all()
    return {"seconds": seconds, "gb": memory, "selected": len(selected), "converged": converged}


def country(name, *flags):
    one = unit()
    row = _command(Path("runs", name), data("deezer/RO_edges.csv"), data("deezer/RO_genres.json"), *flags)
    return [row | {"unit": one, "units": row["seconds"] / one}]


def _exact():
    if not Path("runs/romania/fit.zip").exists():
        PARTS["romania"]()
    return td.load("runs/romania/fit.zip")


def romania_partners():
    """The estimates are compared at the exact fit's λ, in its standard errors."""
    (row,) = country("romania_partners", "--directed=false", "--partners=512", "--second_model=false")
    exact, sampled = _exact(), td.load("runs/romania_partners/fit.zip")
    clear = exact.table().query("abs(z) > 5").index
    alike = td.fit(exact.network, partners=512, lambdas=[exact.lam], progress=False)
    gaps = ((alike.params - exact.params).abs() / exact.bse).dropna()
    return [
        row
        | {"clear_terms": len(clear), "of_them_selected": clear.isin(sampled.selected).sum()}
        | {"median_gap": gaps.median(), "largest_gap": gaps.max(), "gaps_over_half": (gaps > 0.5).sum()}
    ]


def draw():
    """A network on Romania's nodes, and one with about four times the ties."""
    fit = _exact()
    for more in (1, 4):
        theta = fit.params.to_dict() | {"edges": fit.params["edges"] + np.log(more)}
        seconds, drawn = fastest(partial(td.simulate, fit.network.nodes, theta, directed=False), 2)
        yield {"ties": drawn.n_edges, "seconds": seconds}


def _made_up(n, *flags, heterogeneity=0.0):
    with tempfile.TemporaryDirectory() as folder:
        network, files = workloads.town(n, heterogeneity), [Path(folder, each) for each in ("e.csv", "n.csv")]
        network.edges.to_csv(files[0], index=False)
        network.nodes.to_csv(files[1])
        row = {"nodes": n, "ties": network.n_edges}
        del network
        row |= _command(Path(folder, "out"), *files, "--directed=false", "--second_model=false", *flags)
        selected = json.loads(Path(folder, "out", "summary.json").read_text("utf-8"))["selected"]
    return row | {"true_terms": len(workloads.TOWN) + 1, "found": 1 + len({*workloads.TOWN} & {*selected})}


def million():
    return [_made_up(n, "--partners=512") for n in (10**5, 10**6)]


def ten_thousand():
    return [_made_up(10**4, "--random_effects=true", heterogeneity=0.7)]


def reading():
    """A CSV of ties, against pandas reading it as strings and factorising the ids. Each in a new process."""
    codes = {
        "pandas": "pd.factorize(pd.read_csv(path, dtype=str).to_numpy().ravel())",
        "torchdyad": "read_network(path)",
    }
    with tempfile.TemporaryDirectory() as folder:
        for ties in (10**6, 10**7):
            ends = np.random.default_rng(0).integers(ties // 10, size=(ties, 2))
            pd.DataFrame(ends, columns=["source", "target"]).to_csv(
                path := Path(folder, "ties.csv"), index=False
            )
            for name, code in codes.items():
                setup = (
                    f"import timeit, pandas as pd; from torchdyad import read_network; path = {str(path)!r}"
                )
                output, _, memory = measured(
                    "-Wignore", "-c", f"{setup}; print(timeit.timeit(lambda: {code}, number=1))"
                )
                yield {"ties": ties, "program": name, "seconds": float(output), "gb": memory}


UNCHECKED = ["--directed=false", "--second_model=false"]
COUNTRY = {
    "romania": UNCHECKED,
    "romania_checked": ["--directed=false"],
    "romania_directed": ["--second_model=false"],
    "romania_minibatch": [*UNCHECKED, "--solver=minibatch"],
    "romania_random": [*UNCHECKED, "--random_effects=true"],
    "romania_closure": [*UNCHECKED, "--closure=true", "--estimate=pseudo"],
    "romania_mle": [f"--config={ROOT / 'configs/deezer/closure.yaml'}"],
    "romania_poisson": [*UNCHECKED, "--family=poisson"],
    "romania_latent": [*UNCHECKED, "--latent=true", "--partners=512"],
}
PARTS = {name: partial(country, name, *flags) for name, flags in COUNTRY.items()} | {
    part.__name__: part for part in (romania_partners, draw, million, ten_thousand, reading)
}
