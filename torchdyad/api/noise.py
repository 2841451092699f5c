"""``noise_test``: does a fit select columns that cannot matter?"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.api.fitting import fit
from torchdyad.messages import InputError, Notice, progress_bar
from torchdyad.network import Network
from torchdyad.options import ROLES, FitOptions, from_keywords, keywords


def noise_test(network: Network, draws: int = 20, columns: int = 10, **options: Any) -> pd.DataFrame:
    """Fit again and again with added columns of random numbers, and count the terms that they get.

    A sound model selects well under one such term a draw. If it takes more, yours may be spurious too.

    Args:
        columns: How many normal columns a draw adds. They are candidates in each role that has any.
        **options: Those of ``fit``. ``seed`` also fixes the columns.

    Returns:
        A row for each draw: the number of ``noise_terms``, and the lists of ``noise`` and of ``real`` terms.
    """
    settings = from_keywords(FitOptions, options)
    for name, value in (("draws", draws), ("columns", columns)):
        if not isinstance(value, int) or value < 1:
            raise InputError(f"The noise test's {name} must be a whole number of at least 1, not {value!r}.")
    if max(settings.lambdas or [1]) == 0:
        raise InputError(
            "With lambdas=[0] nothing is selected, so there is nothing to test. Leave out lambdas."
        )
    if settings.weights is not None and not hasattr(settings.weights, "items"):
        raise InputError("The noise test adds terms, so `weights` must map terms to weights, not list them.")
    prefix = "noise"
    while any(name.startswith(prefix) for name in (*network.nodes.columns, *settings.groups)):
        prefix += "_"
    names = [f"{prefix}{k + 1}" for k in range(columns)]
    changed = {role: _widened(getattr(settings, role), names) for role in ROLES}
    if settings.formula is not None:
        covariates = ["nodeocov", "nodeicov"] if network.directed else ["nodecov"]
        if network.two_mode:
            covariates = ["b1cov", "b2cov"]
        added = "".join(f'\n+ {term}("{name}")' for name in names for term in ("absdiff", *covariates))
        changed["formula"] = settings.formula + added
    quiet = replace(
        settings, checkpoint=None, resume=False, progress=False, refit=False, estimate="pseudo", **changed
    )

    rows = []
    for draw in progress_bar("noise test", settings.progress, iterable=range(1, draws + 1), unit=" draws"):
        values = np.random.default_rng([settings.seed, draw]).normal(size=(columns, network.n_nodes))
        nodes = network.nodes.assign(**dict(zip(names, values, strict=True)))
        with warnings.catch_warnings(action="ignore", category=Notice):
            with_noise = fit(replace(network, nodes=nodes), **keywords(quiet))
        idle = {
            term.name
            for term in with_noise.terms.entries
            if any(part.subject in names for part in term.simple())
        }
        noise = [name for name in with_noise.selected if name in idle]
        rows.append((draw, len(noise), noise, [name for name in with_noise.selected if name not in idle]))
    return pd.DataFrame(rows, columns=["draw", "noise_terms", "noise", "real"])


def _widened(subjects: Any, names: list[str]) -> Any:
    if not subjects:
        return subjects
    if isinstance(subjects, Mapping):
        return {**subjects, **dict.fromkeys(names)}
    return [*subjects, *names]
