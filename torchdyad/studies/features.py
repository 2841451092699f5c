"""Random node attributes."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.messages import InputError, first_line, unknown
from torchdyad.support import limits

DISTRIBUTIONS: dict[str, Callable[..., np.ndarray]] = {
    "normal": lambda rng, n, mean=0, sd=1: rng.normal(mean, sd, n),
    "lognormal": lambda rng, n, mean=0, sd=1: rng.lognormal(mean, sd, n),
    "uniform": lambda rng, n, low=0, high=1: rng.uniform(low, high, n),
    "poisson": lambda rng, n, mean=1: rng.poisson(mean, n),
    "bernoulli": lambda rng, n, p=0.5: rng.binomial(1, p, n),
    "categorical": lambda rng, n, levels, p=None: rng.choice([str(level) for level in levels], n, p=p),
}


def draw_nodes(features: Mapping[str, Any], n: int, rng: np.random.Generator) -> pd.DataFrame:
    """A node table with independent columns.

    A feature is a distribution's name, or that and its arguments.
    """
    limits.check(n, limits.NODES, "Number of nodes", "Simulate a smaller network.")
    columns = {"id": np.arange(1, n + 1)}
    for name, spec in features.items():
        arguments = dict(spec) if isinstance(spec, Mapping) else {"distribution": spec}
        kind = str(arguments.pop("distribution", ""))
        where = f"features: {name}"
        if name == "id":
            raise InputError("features: 'id' is the name of the column of ids. Give the feature another.")
        if kind not in DISTRIBUTIONS:
            raise unknown("distribution", kind, DISTRIBUTIONS, where)
        allowed = list(inspect.signature(DISTRIBUTIONS[kind]).parameters)[2:]
        for key in arguments.keys() - set(allowed):
            raise unknown(f"argument of {kind}", key, allowed, where)
        try:
            columns[name] = DISTRIBUTIONS[kind](rng, n, **arguments)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{where}: {first_line(error).removeprefix('<lambda>() ')}. "
                f"Correct its {' or '.join(allowed)}."
            ) from error
    return pd.DataFrame(columns)
