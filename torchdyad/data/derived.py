"""Columns that are made of another by name: ``log(income)``, ``square(age)``, ``bins(age, 4)``."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from torchdyad.data.graph import G, pair_keys
from torchdyad.messages import InputError, count, listing

_FUNCTIONS: dict[str, Callable] = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "square": np.square}
_CALL = re.compile(rf"({'|'.join(_FUNCTIONS)})\((.+)\)|(bins|cut)\((.+?)((?:,\s*-?\d+\.?\d*)*)\)")


def source_of(name: str, columns: Collection[str]) -> str:
    """The column that ``name`` is, or is made of."""
    found = None if name in columns else _CALL.fullmatch(name)
    return name if found is None else source_of((found[2] or found[4]).strip(), columns)


def derive(name: str, nodes: pd.DataFrame, like: pd.DataFrame | None = None) -> pd.Series:
    """The column ``name`` of ``nodes``. Bins of equal size are those of the table ``like``."""
    if name in nodes or not (found := _CALL.fullmatch(name)):
        return nodes[name]
    inner = (found[2] or found[4]).strip()
    values = derive(inner, nodes, like)
    if values.dtype.kind != "f":
        raise InputError(f"{name}: '{inner}' holds no numbers.")
    if found[1]:
        with np.errstate(all="ignore"):
            result = _FUNCTIONS[found[1]](values)
        if len(bad := nodes.index[values.notna() & ~np.isfinite(result)]):
            raise InputError(
                f"{name} is not finite for {listing(bad)}. For a column with zeros, use log1p({inner})."
            )
        return result
    cuts = sorted({float(word) for word in found[5].split(",")[1:]})
    if found[3] == "bins":
        if len(cuts) > 1 or (cuts and not (2 <= cuts[0] <= 100 and cuts[0] % 1 == 0)):
            raise InputError(
                f"{name}: bins takes a number of groups, from 2 to 100. For bounds, use cut({inner}, 30, 50)."
            )
        known = (values if like is None else derive(inner, like)).dropna()
        shares = np.linspace(0, 1, int(cuts[0]) + 1 if cuts else 4)[1:-1]
        cuts = sorted(
            {
                float(f"{cut:.6g}")
                for cut in known.quantile(shares, interpolation="higher")
                if cut > known.min()
            }
        )
    if not cuts:
        raise InputError(f"{name} makes a single group. Give bounds, as in cut({inner}, 30, 50).")
    names = [
        f"below {cuts[0]:g}",
        *(f"{low:g} to <{high:g}" for low, high in zip(cuts, cuts[1:], strict=False)),
        f"{cuts[-1]:g} and up",
    ]
    labels = np.array(names, object)[np.searchsorted(cuts, values.fillna(0), side="right")]
    return pd.Series(labels, nodes.index, object).where(values.notna(), None)


def with_covariate(network: G, name: str) -> G:
    """With the covariate of pairs ``name``, if that is a function of one that it has."""
    found = None if name in network.dyadic else _CALL.fullmatch(name)
    if not (found and found[1] and source_of(name, network.dyadic) in network.dyadic):
        return network
    matrix = with_covariate(network, inner := found[2].strip()).dyadic[inner].copy()
    with np.errstate(all="ignore"):
        matrix.data = _FUNCTIONS[found[1]](matrix.data)
    cells = matrix.tocoo()
    known = np.isin(
        pair_keys(np.stack([cells.row, cells.col], 1).astype(np.int64), network.n_nodes),
        pair_keys(network.unobserved, network.n_nodes),
    )
    zeros = (found[1] == "log") * int(network.partners.sum() - 2 * len(network.unobserved) - (~known).sum())
    if bad := zeros + int((~np.isfinite(cells.data) & ~known).sum()):
        raise InputError(
            f"{name} is not finite for {count(bad, 'ordered pair')}, whose value is negative, zero or not "
            f"listed. For a covariate with zeros, use log1p({inner})."
        )
    matrix.data[~np.isfinite(matrix.data)] = 0
    panel = {key: with_covariate(wave, name) for key, wave in network.panel.items()}
    return replace(network, dyadic={**network.dyadic, name: matrix}, panel=panel)
