"""Waves against tergm, and flows with fixed effects against pyfixest."""

import json
import resource
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmark.timing import fastest, measured

_COVARIATES = ["distance", "border", "language"]


def tergm():
    """Sampson's three waves with reciprocity, for which tergm needs MCMC."""
    import torchdyad as td
    from experiments.benchmark import peers
    from experiments.common import data

    network = td.read_network(data("sampson/waves.csv"), data("sampson/wave_nodes.csv"), waves="wave")
    terms = 'edges + mutual + nodematch("group")'
    formula = f"Form(~{terms}) + Persist(~{terms})"
    theirs, right = peers.tergm(network, formula)
    order = [
        f"{part}:{term}"
        for part in ("form", "persist")
        for term in ("edges", "reciprocity", "homophily(group)")
    ]
    # tergm's Monte Carlo error is about 0.03 standard errors.
    for tol in (0.01, None):
        seconds, fit = fastest(partial(td.fit, network, formula=formula, lambdas=[0], tol=tol))
        gap = (np.abs(fit.params[order] - right) / fit.bse[order]).max()
        times = {"peer_seconds": theirs, "seconds": seconds, "speedup": theirs / seconds}
        yield {"tol": tol, **times, "gap_in_errors": gap}


def _flows(n):
    """A row for each ordered pair of places, with overdispersed flows."""
    rng = np.random.default_rng(0)
    (i, j), (a, b) = np.nonzero(~np.eye(n, dtype=bool)), rng.normal(size=(2, n))
    place, language = rng.random(n) + 1j * rng.random(n), rng.integers(12, size=n)
    km = 0.01 + np.abs(place[i] - place[j])
    pairs = pd.DataFrame({"origin": i, "destination": j, "distance": np.log(km), "border": 1.0 * (km < 0.08)})
    pairs["language"] = 1.0 * (language[i] == language[j])
    means = np.exp(pairs[_COVARIATES].to_numpy() @ [-1, 0.5, 0.4] + a[i] + b[j] - 2)
    return pairs.assign(flow=rng.poisson(means * rng.gamma(2, 0.5, len(i))).astype(float))


def _torchdyad():
    import torchdyad as td

    def work(pairs):
        network = td.read_network(pairs, weight="flow", dyadic=_COVARIATES)
        fit = td.fit(network, family="poisson", fixed_effects=True, lambdas=[0], progress=False)
        return [*fit.params[fit.selected], *fit.bse[fit.selected]]

    return work


def _pyfixest():
    import pyfixest

    def work(pairs):
        fit = pyfixest.fepois(
            f"flow ~ {' + '.join(_COVARIATES)} | origin + destination", pairs, vcov="hetero"
        )
        return [*fit.coef(), *fit.se()]

    return work


def _in_this_process(program, path):
    """From a DataFrame to estimates and robust errors, after a small fit has warmed the program up."""
    work, pairs = globals()[f"_{program}"](), pd.read_pickle(path)
    work(_flows(60))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    seconds, found = fastest(partial(work, pairs), 1)
    print(json.dumps({"seconds": seconds, "gb_before": before, "found": found}))


def fepois():
    """One gravity model on 2,000 places, with each program in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        _flows(2000).to_pickle(path := Path(folder, "pairs.pickle"))
        right = None
        for program in ("pyfixest", "torchdyad"):
            output, _, memory = measured("-Wignore", "-m", __name__, program, path)
            row = json.loads(output.splitlines()[-1])
            found = np.array(row.pop("found"))
            right = found if right is None else right
            yield {
                "program": program,
                **row,
                "gb": memory,
                "largest_relative_gap": abs(found / right - 1).max(),
            }


PARTS = {part.__name__: part for part in (tergm, fepois)}

if __name__ == "__main__":
    _in_this_process(*sys.argv[1:])
