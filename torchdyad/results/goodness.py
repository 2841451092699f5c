"""Goodness of fit: statistics of the network beside those of networks drawn from the fit."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from torchdyad.data.columns import Columns
from torchdyad.data.graph import Graph
from torchdyad.data.panel import rejoined, turnover

_MOST_LEVELS = 8
_CELLS = 2_000_000
_FARTHEST = 12


def goodness_of_fit(observed: Graph, draws: Iterable[Graph], columns: list[str], seed: int) -> pd.DataFrame:
    """Statistics of the observed network beside those of the draws. Mixing is by each of the ``columns``."""
    observed = rejoined(observed)
    draws = map(rejoined, draws)
    n = observed.n_nodes
    sources = np.random.default_rng(seed).permutation(n)[: max(_CELLS // n, 20)]
    classes = _classes(observed, columns)
    seen = _statistics(observed, classes, sources)
    simulated = [_statistics(draw, classes, sources) for draw in draws]
    tables = {name: compared(seen[name], [each[name] for each in simulated]) for name in seen}
    table = pd.concat(tables, names=["statistic", "value"])
    if thirds := [name for name in classes if _is_quantity(Columns(observed.nodes), name)]:
        table.attrs["thirds"] = thirds
    return table


def compared(observed: dict, draws: list[dict]) -> pd.DataFrame:
    """By value, an observed count beside the mean, the 95% range and the p-value of the draws' counts."""
    values = list(dict.fromkeys(value for each in (observed, *draws) for value in each))
    seen = np.array([observed.get(value, 0) for value in values])
    drawn = np.array([[each.get(value, 0) for value in values] for each in draws])
    tail = np.minimum((drawn >= seen).sum(0), (drawn <= seen).sum(0))
    low, high = np.quantile(drawn, [0.025, 0.975], axis=0)
    p_value = np.minimum(1, 2 * (tail + 1) / (len(drawn) + 1))
    columns = {"observed": seen, "mean": drawn.mean(0), "low": low, "high": high, "p_value": p_value}
    return pd.DataFrame(columns, pd.Index(values, dtype=object))


def beyond_band(rows: pd.DataFrame) -> pd.Series:
    return (rows["observed"] - rows["observed"].clip(rows["low"], rows["high"])).abs()


def is_misfit(rows: pd.DataFrame) -> bool:
    """Chance alone puts about one count in twenty outside its range, and only by a little."""
    beyond = beyond_band(rows)
    return bool(
        (beyond > 0.25 * (rows["high"] - rows["low"]) + 2).any() or (beyond > 0).sum() > 1 + len(rows) / 5
    )


def shared_partners(network: Graph) -> np.ndarray:
    """(m,) the two-paths from each tie's source to its target."""
    adjacency = network.adjacency()
    (senders, receivers) = network.ties.T
    inward = sparse.csr_array(adjacency.T)
    step = max(1, 10 * _CELLS * network.n_nodes // (1 + 10 * adjacency.nnz))
    partners = [
        adjacency[senders[k : k + step]].multiply(inward[receivers[k : k + step]]).sum(1)
        for k in range(0, len(senders), step)
    ]
    return np.concatenate([[], *partners]).astype(int)


def _is_quantity(table: Columns, name: str) -> bool:
    return table.is_number(name) and table[name].nunique() > _MOST_LEVELS


def _classes(network: Graph, columns: list[str]) -> dict[str, tuple[list[str], np.ndarray]]:
    """For each column with few levels, the levels and each node's; numbers are cut into thirds."""
    table = Columns(network.nodes)
    classes = {}
    for name in columns:
        if name == network.blocks or (network.two_mode and table[name].isna().any()):
            continue
        if _is_quantity(table, name):
            thirds = pd.qcut(table[name], 3, labels=False, duplicates="drop").fillna(0).to_numpy(int)
            classes[name] = ["low", "middle", "high"][:: 1 + (thirds.max() < 2)], thirds
        elif (
            not (table.is_tags(name) or table.is_vector(name))
            and len(members := table.members(name)) <= _MOST_LEVELS
        ):
            codes = np.zeros(network.n_nodes, int)
            for k, rows in enumerate(members.values()):
                codes[rows] = k
            classes[name] = list(members), codes
    return classes


def _statistics(
    network: Graph, classes: dict[str, tuple[list[str], np.ndarray]], sources: np.ndarray
) -> dict[str, dict]:
    by_statistic: dict[str, dict] = {}
    if network.values is not None:
        by_statistic["count"] = dict(list(tally(np.minimum(network.values, 20).astype(int)).items())[1:])
        network = replace(network, values=None)
    adjacency = network.adjacency()
    n = network.n_nodes
    (senders, receivers) = network.ties.T
    if network.actors:
        by_statistic["changes"] = {
            f"{change} by {wave}": ties for (change, wave), ties in turnover(network).unstack().items()
        }
    if network.directed:
        by_statistic["out-degree"], by_statistic["in-degree"] = (
            tally(np.bincount(ends, minlength=n)) for ends in (senders, receivers)
        )
        mutual = network.n_edges - len(network.tied_dyads[0])
        by_statistic["tied pairs"] = {"mutual": mutual, "one-way": network.n_edges - 2 * mutual}
    elif network.second is not None:
        for mode, rows in (("sources", ~network.second), ("targets", network.second)):
            by_statistic[f"degree of {mode}"] = tally(network.degrees[rows])
    else:
        by_statistic["degree"] = tally(np.bincount(network.ties.ravel(), minlength=n))
    if network.second is None:
        by_statistic["shared partners"] = tally(shared_partners(network))
    else:
        # The ends of a tie have no partner in common, but two sources can.
        rows = sources[~network.second[sources]]
        common = sparse.coo_array(adjacency[rows] @ adjacency)
        by_statistic["shared partners"] = tally(common.data[rows[common.row] < common.col].astype(int))

    # Older SciPy takes only 32-bit indices here.
    narrow = sparse.csr_array(
        (adjacency.data, *(part.astype(np.int32) for part in (adjacency.indices, adjacency.indptr))), (n, n)
    )
    steps = csgraph.shortest_path(narrow, method="D", unweighted=True, indices=sources)
    steps = steps[network.block_codes[sources, None] == network.block_codes]
    counts = np.bincount(
        np.where(np.isinf(steps), _FARTHEST + 1, np.minimum(steps, _FARTHEST)).astype(int).ravel(),
        minlength=_FARTHEST + 2,
    )
    names = [*map(str, range(1, _FARTHEST)), f"{_FARTHEST}+", "none"]
    by_statistic["distance"] = dict(
        zip(names, counts[1:] * n / len(sources) / (1 if network.directed else 2), strict=True)
    )

    ordered = len(network.roles) > 1
    for name, (levels, codes) in classes.items():
        ends = codes[network.ties] if ordered else np.sort(codes[network.ties], axis=1)
        cells = np.bincount(ends[:, 0] * len(levels) + ends[:, 1], minlength=len(levels) ** 2).reshape(
            len(levels), -1
        )
        link = "→" if ordered else "–"
        by_statistic[f"mixing({name})"] = {
            f"{levels[a]} {link} {levels[b]}": ties
            for (a, b), ties in np.ndenumerate(cells)
            if ordered or a <= b
        }
    return by_statistic


def tally(numbers: np.ndarray) -> dict[int, int]:
    return dict(enumerate(np.bincount(numbers, minlength=1).tolist()))
