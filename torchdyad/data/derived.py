"""Columns that are made of another by name: ``log(income)``, ``square(age)``, ``bins(age, 4)``."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data.graph import G, Graph, distinct_keys
from torchdyad.messages import InputError, count, listing

_FUNCTIONS: dict[str, Callable] = {"log": np.log, "log1p": np.log1p, "sqrt": np.sqrt, "square": np.square}
_CALL = re.compile(rf"({'|'.join(_FUNCTIONS)})\((.+)\)|(bins|cut)\((.+?)((?:,\s*-?\d+\.?\d*)*)\)")


def source_of(name: str, columns: Collection[str]) -> str:
    """The column that ``name`` is, or is made of."""
    call = None if name in columns else _CALL.fullmatch(name)
    return name if call is None else source_of((call[2] or call[4]).strip(), columns)


def derive(name: str, nodes: pd.DataFrame, like: pd.DataFrame | None = None) -> pd.Series:
    """The column ``name`` of ``nodes``. Bins of equal size are those of the table ``like``."""
    if name in nodes or not (call := _CALL.fullmatch(name)):
        return nodes[name]
    inner = (call[2] or call[4]).strip()
    values = derive(inner, nodes, like)
    if values.dtype.kind != "f":
        raise InputError(f"{name}: '{inner}' holds no numbers.")
    if call[1]:
        with np.errstate(all="ignore"):
            result = _FUNCTIONS[call[1]](values)
        if len(bad := nodes.index[values.notna() & ~np.isfinite(result)]):
            raise InputError(
                f"{name} is not finite for {listing(bad)}. For a column with zeros, use log1p({inner})."
            )
        return result
    cuts = sorted({float(word) for word in call[5].split(",")[1:]})
    if call[3] == "bins":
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
    call = None if name in network.dyadic else _CALL.fullmatch(name)
    if not (call and call[1] and source_of(name, network.dyadic) in network.dyadic):
        return network
    matrix = with_covariate(network, inner := call[2].strip()).dyadic[inner].copy()
    with np.errstate(all="ignore"):
        matrix.data = _FUNCTIONS[call[1]](matrix.data)
    _require_finite(name, inner, call[1], matrix, network)
    matrix.data[~np.isfinite(matrix.data)] = 0
    panel = {key: with_covariate(wave, name) for key, wave in network.panel.items()}
    return replace(network, dyadic={**network.dyadic, name: matrix}, panel=panel)


def _require_finite(name: str, inner: str, function: str, values: sparse.csr_array, network: Graph) -> None:
    """Refuse a ``function`` of the covariate ``inner`` that has no value for a pair in the fit.

    ``values`` holds the function of the cells that are not zero.
    """
    n = network.n_nodes
    cells = values.tocoo()
    keys = cells.row.astype(np.int64) * n + cells.col
    idle = [network.unobserved, network.unobserved[:, ::-1]]
    if network.structural is not None:
        held = np.transpose(network.structural.nonzero()).astype(np.int64)
        idle += [held] if network.directed else [held, held[:, ::-1]]
    idle_keys = distinct_keys(np.concatenate(idle) @ (n, 1))
    is_used = ~np.isin(keys, idle_keys)
    if negative := int((~np.isfinite(cells.data) & is_used).sum()):
        raise InputError(
            f"{name} is not finite for {count(negative, 'ordered pair')}, whose '{inner}' is negative. "
            "Correct it, or leave it blank there to leave those pairs out."
        )
    zeros = int(network.partners.sum() - len(idle_keys) - is_used.sum())
    if function != "log" or zeros <= 0:
        return
    advice = (
        f"Give '{inner}' for all pairs, in a file of its own under `dyadic`; or leave it blank where it is "
        "unknown, which leaves those pairs out."
    )
    # If no tie has a zero, the zeros are most likely pairs that the table of ties does not list.
    if not np.isin(network.ties @ (n, 1), keys).all():
        advice += f" If the zeros are true values, use log1p({inner})."
    raise InputError(
        f"{name} is not finite for {count(zeros, 'ordered pair')}, whose '{inner}' is zero or not listed. "
        f"{advice}"
    )
