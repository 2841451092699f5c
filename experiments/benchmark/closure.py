"""Ties that depend on each other: the MLE against ergmx and R's ergm, and the cost on large networks."""

import os
import shutil
import tempfile
import time
from functools import partial
from unittest import mock

import numpy as np

import torchdyad as td
from experiments.benchmark import peers, workloads
from experiments.benchmark.timing import fastest, measured

_SEEDS = 8


def _over_seeds(fit, errors):
    """The mean time, and the Monte Carlo errors as the seeds show them: in standard errors, and of L."""
    start = time.perf_counter()
    found = np.array([fit(seed) for seed in range(_SEEDS)])
    spread = found.std(0, ddof=1)
    return {
        "seconds": (time.perf_counter() - start) / _SEEDS,
        "mc_error": np.sqrt(np.mean((spread[:-1] / errors) ** 2)),
        "loglik_error": spread[-1],
        "gwesp": found[:, -2].mean(),
        "loglik": found[:, -1].mean(),
    }


def mcmc():
    """With the log-likelihood, in a warm process, each program at its defaults."""
    from ergmx import ergm

    for name, (graph, network, formula) in workloads.closure_formulas().items():
        ours = partial(td.fit, network, formula=formula, lambdas=[0], progress=False)
        errors = ours().bse.to_numpy()

        def mine(seed, ours=ours):
            fit = ours(seed=seed)
            return [*fit.params, fit.llf]

        def theirs(seed, peer=partial(ergm, graph, formula)):  # noqa: B008
            fit = peer(seed=seed)
            return [*fit.coef.values(), fit.loglik]

        yield {"network": name, "program": "torchdyad"} | _over_seeds(mine, errors)
        yield {"network": name, "program": "ergmx"} | _over_seeds(theirs, errors)
        if shutil.which("Rscript"):
            seconds, estimates = peers.ergm(network, formula)
            yield {"network": name, "program": "ergm", "seconds": seconds, "gwesp": estimates[-1]}


def compiling():
    """A new process's first MLE, with an empty cache of compiled code and with a full one; and its second."""
    code = (
        "import timeit, torchdyad as td, torchdyad.api.fitting; from experiments.benchmark import workloads; "
        "_, net, formula = workloads.closure_formulas()['faux.mesa.high']; "
        "print(*timeit.repeat(lambda: td.fit(net, formula=formula, lambdas=[0]), number=1, repeat=2))"
    )
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
        for cache in ("empty", "full"):
            first, second = map(float, measured("-c", code)[0].split())
            yield {"cache": cache, "first_seconds": first, "second_seconds": second}


def closure_scale():
    """The path on sampled dyads, at equal degrees."""
    for n in (10**4, 10**5):
        network = workloads.town(n)
        fit = partial(td.fit, network, closure=True, partners=256, progress=False)
        fit(lambdas=[1e6])
        yield {"nodes": n, "ties": network.n_edges, "seconds": fastest(fit, 1)[0]}


PARTS = {part.__name__: part for part in (mcmc, compiling, closure_scale)}
