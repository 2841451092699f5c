"""torchdyad against its peers and against itself: ``python -m experiments.benchmark [PART ...]``."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchdyad as td
from experiments import peers, workloads
from experiments.common import data, deezer, save
from torchdyad.model import lanes

SOLVERS = ("newton", "minibatch")


def fastest(work, times=5):
    """The least time of several runs, and the last result."""
    seconds = []
    for _ in range(times):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def against_glms(network, options, design, peer_runs):
    """Against each peer, torchdyad runs at the loosest power of ten as `tol` that is at least as exact."""
    fit = partial(td.fit, network, progress=False, **options)
    lambdas, (x, y) = fit().path["lambda"].to_numpy(), design(network)

    @cache
    def ours(solver, tol):
        seconds, result = fastest(partial(fit, lambdas=lambdas, solver=solver, tol=tol), 3)
        return seconds, peers.kkt(x, y, lambdas, result.weights.to_numpy()[1:], result.path_params.to_numpy())

    for peer in (peers.glmnet, peers.glum):
        seconds, weights, path = min((peer(x, y, lambdas) for _ in range(peer_runs)), key=lambda run: run[0])
        theirs = {
            "peer": peer.__name__,
            "peer_seconds": seconds,
            "peer_kkt": peers.kkt(x, y, lambdas, weights, path),
        }
        for solver in SOLVERS:
            tol = next(tol for tol in 10.0 ** -np.arange(2, 12) if ours(solver, tol)[1] <= theirs["peer_kkt"])
            time_, kkt = ours(solver, tol)
            yield theirs | {
                "solver": solver,
                "tol": tol,
                "seconds": time_,
                "kkt": kkt,
                "speedup": seconds / time_,
                "seconds_at_default_tol": ours(solver, None)[0],
            }


def paper():
    network, terms = workloads.paper(400)
    return against_glms(network, terms | {"reciprocity": False}, peers.paper_design, peer_runs=3)


def ro2000():
    return against_glms(workloads.popular_genres(), {}, peers.genre_design, peer_runs=1)


def lazega():
    network, exact = (
        workloads.lazega(),
        pd.read_csv(data("../reference/lazega_mle.csv"))["estimate"].to_numpy(),
    )
    runs = {"ergmx": peers.ergmx(network)}
    for solver in SOLVERS:
        runs[solver] = fastest(
            lambda solver=solver: td.fit(network, lambdas=[0], solver=solver).params.to_numpy()
        )
    return [
        {
            "program": name,
            "seconds": seconds,
            "largest_error": np.abs(theta - exact).max(),
            "speedup": runs["ergmx"][0] / seconds,
        }
        for name, (seconds, theta) in runs.items()
    ]


def one_pass():
    """L and its gradient over Romania, against the tiles' two matrix products alone, on the same threads."""
    terms, network = td.terms.build_terms(deezer("RO"))
    likelihood = td.model.Likelihood(td.model.DyadModel(terms), network)
    theta, basis = likelihood.null + 0.01, likelihood.basis
    v = torch.rand(len(basis.x), 2 + basis.n_factors, dtype=torch.float64)
    by_column = v.T.contiguous()

    def products(tiles, narrowed):
        for tile in tiles:
            used, out = 2 + (tile.width if narrowed else basis.n_factors), likelihood.tiling.scratch(tile)[0]
            torch.mm(v[tile.rows, :used], v[tile.columns, :used].T, out=out)
            by_column[: used - 1, tile.columns] @ out.T

    seconds = {"pass": fastest(partial(likelihood.evaluate, theta))[0]}
    for name, narrowed in (("products on all genres", False), ("products on each tile's genres", True)):
        work = partial(
            lanes.in_lanes, partial(products, narrowed=narrowed), likelihood.tiles(), lanes.available()
        )
        seconds[name] = fastest(work)[0]
    return [
        {"work": name, "seconds": value, "pass_over_this": seconds["pass"] / value}
        for name, value in seconds.items()
    ]


def measured(*arguments):
    """The output, seconds and peak memory in GB of a new Python process."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], stdout=subprocess.PIPE, text=True
    ) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed.")
    return output, time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def country(*flags):
    """The command line, from the files to the report."""
    out = Path("runs", "romania" + "".join(flags).replace("--", "-").replace("=", "-"))
    files = ["--edges", data("deezer/RO_edges.csv"), "--nodes", data("deezer/RO_genres.json"), "--out", out]
    _, seconds, memory = measured("-m", "torchdyad", "fit", *files, *flags)
    selected, path = json.loads((out / "summary.json").read_text())["selected"], pd.read_csv(out / "path.csv")
    return [
        {
            "flags": " ".join(flags),
            "seconds": seconds,
            "gb": memory,
            "selected": len(selected),
            "converged": path["converged"].sum(),
        }
    ]


def scaling():
    rows = []
    for solver in SOLVERS:
        for n in (1600, 5000):
            output, _, memory = measured(
                "-c", f"from experiments.benchmark import continuous; continuous({n}, '{solver}')"
            )
            rows.append({"program": solver, "nodes": n, "seconds": float(output), "gb": memory})
    return rows


def continuous(n, solver):
    """Print the seconds of one fit, in a process that a small fit has warmed."""
    for size in (100, n):
        network, terms = workloads.continuous(size)
        seconds = fastest(partial(td.fit, network, solver=solver, progress=False, **terms), 1)[0]
    print(seconds)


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


PARTS = {part.__name__: part for part in (paper, ro2000, lazega, one_pass, scaling, reading)} | {
    "romania": partial(country, "--directed=false"),
    "romania_minibatch": partial(country, "--directed=false", "--solver=minibatch"),
    "romania_float32": partial(country, "--directed=false", "--precision=32"),
    "romania_directed": partial(country, "--precision=32", "--n_lambdas=10"),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        if name not in PARTS:
            raise SystemExit(f"Choose among: {', '.join(PARTS)}.")
        save(pd.DataFrame(PARTS[name]()), f"benchmark_{name}.csv")
