"""Networks that a peer can fit too."""

import tempfile
from functools import cache, partial

import numpy as np
import pandas as pd

import torchdyad as td
from experiments.benchmark import peers, workloads
from experiments.benchmark.timing import fastest, measured
from experiments.common import data, deezer

SOLVERS = ("newton", "minibatch")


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


def formulas():
    """The MLE of a formula, with its standard errors, against ergmx."""
    for name, (graph, network, formula) in workloads.formulas().items():
        theirs, right = fastest(partial(peers.ergmx, graph, formula), 1 if "mutual" in formula else 5)
        seconds, fit = fastest(partial(td.fit, network, formula=formula, lambdas=[0]))
        # Reciprocity comes first here, and second in the formula.
        found = fit.params[["edges", *fit.params.index.drop("edges")]].to_numpy()
        yield {
            "network": name,
            "peer_seconds": theirs,
            "seconds": seconds,
            "speedup": theirs / seconds,
            "largest_difference": np.abs(found - right)[np.isfinite(found)].max(),
        }


def glmmtmb():
    """Our whole path over 61 terms, against one model with the 7 true ones."""
    network, true = workloads.hidden(200)
    options = {"random_effects": True, "reciprocity": False, "progress": False}
    seconds, _ = fastest(partial(td.fit, network, **options), 3)
    theirs, right = peers.glmmtmb(network)
    one = td.fit(network, lambdas=[0], **options, **true)
    gap = (np.abs(one.params - right) / one.bse).max()
    return [{"peer_seconds": theirs, "seconds": seconds, "speedup": theirs / seconds, "gap_in_errors": gap}]


def random_effects():
    """What the option costs."""
    networks = {
        "email-Eu-core": (workloads.email(), {"categorical": ["attribute1"]}),
        "RO2000": (deezer("RO2000"), {}),
    }
    for name, (network, options) in networks.items():
        fit = partial(td.fit, network, progress=False, **options)
        plain, mixed = fastest(fit, 2)[0], fastest(partial(fit, random_effects=True), 1)[0]
        yield {"network": name, "plain_seconds": plain, "seconds": mixed, "ratio": mixed / plain}


def search():
    """What the search between a grid's points costs, and whether grids then agree."""
    networks = {
        "Lazega": (workloads.lazega(), {}),
        "email-Eu-core": (workloads.email(), {"categorical": ["attribute1"]}),
        "RO500": (deezer("RO500"), {}),
    }
    for name, (network, options) in networks.items():
        fit = partial(td.fit, network, progress=False, **options)
        usual = fit().selected
        for points in (20, 50, 200):
            seconds, found = fastest(partial(fit, n_lambdas=points), 3)
            ratio = seconds / fastest(partial(fit, n_lambdas=points, refine=False), 3)[0]
            row = {"network": name, "n_lambdas": points, "terms": len(found.selected)}
            yield row | {"same_terms": found.selected == usual, "seconds": seconds, "ratio": ratio}


def classrooms():
    for rooms in (100, 1000):
        network = workloads.classrooms(rooms)
        yield {"classrooms": rooms, "seconds": fastest(partial(td.fit, network, progress=False), 2)[0]}


def command():
    """Lazega from the files to the report, against importing torch and Lightning. They take turns."""
    with tempfile.TemporaryDirectory() as out:
        files = ["--edges", data("lazega/friendship.csv"), "--nodes", data("lazega/nodes.csv"), "--out", out]
        fit = ["-m", "torchdyad", "fit", *files]
        runs = {
            "imports": ["-c", "import torch, pytorch_lightning"],
            "one model": [*fit, "--second_model=false"],
            "with its checks": fit,
        }
        turns = [{name: measured(*run)[1] for name, run in runs.items()} for _ in range(4)]
    seconds = pd.DataFrame(turns).min()
    return [
        {"work": name, "seconds": each, "ratio": each / seconds["imports"]} for name, each in seconds.items()
    ]


PARTS = {
    part.__name__: part
    for part in (paper, ro2000, formulas, glmmtmb, random_effects, search, classrooms, command)
}
