"""The compiled Metropolis–Hastings sampler. It knows no term: only features of a pair, and their weights."""

from typing import NamedTuple

import numpy as np

from torchdyad.dependence.compiler import Ties, change_at, compiled, helper, pointer
from torchdyad.dependence.ties import IN, OUT, degree, find_shared, found, has, is_directed, neighbour, toggle


class Index(NamedTuple):
    """The place of a pair of nodes in a table of the pairs of their classes is offset[i] + rank[j]."""

    offset: np.ndarray
    rank: np.ndarray


class Rows(NamedTuple):
    """Where a sparse matrix has entries. Row i has the ``columns`` from starts[i] to starts[i + 1]."""

    starts: np.ndarray
    columns: np.ndarray


class Features(NamedTuple):
    """The basis φ of a pair, and the terms that depend on other ties.

    Attributes:
        row: (n,) each node's row of ``left``, ``right`` and ``own``.
        places, table: (entries, D), the dense layers.
        pairs, listed: The sparse layers, as the entries of an n × n matrix and their (pairs, S) values.
        factors, left, right: The entries of a sparse (rows, R) matrix with their values, and a dense one.
            Their products are the rest of the part of φ that belongs to the pair.
        own: (rows, M), a node's own x.
        changes: (K, 2), the addresses of each dependent term's change and inputs.
        signs: (n, K), how each counts among a node's ties: with waves, 0 outside its part.
    """

    row: np.ndarray
    places: Index
    table: np.ndarray
    pairs: Rows
    listed: np.ndarray
    factors: Rows
    left: np.ndarray
    right: np.ndarray
    own: np.ndarray
    changes: np.ndarray
    signs: np.ndarray


class Weights(NamedTuple):
    """θ, multiplied out as far as it can be before the ties are known.

    Attributes:
        ends: (n, 2), what a node adds to a tie that it sends, and receives.
        table, listed, left: Those of ``Features`` times their coefficients, in two columns: for a tie alone,
            and for one that is returned.
        mutual: What any returned tie adds besides.
        changes: (K,) the coefficients of the dependent terms.
    """

    ends: np.ndarray
    table: np.ndarray
    listed: np.ndarray
    left: np.ndarray
    mutual: float
    changes: np.ndarray


class Sums(NamedTuple):
    """Zeros that get the sums over each sample's ties. The first axis is that of the samples.

    Attributes:
        of_ties, of_mutual_dyads: (·, F) the features of the pairs; and (·, F + 1) those and 1.
        of_ends: (·, 2, M) the senders' x, and the receivers'.
        of_changes: (·, K) the dependent terms.
    """

    of_ties: np.ndarray
    of_mutual_dyads: np.ndarray
    of_ends: np.ndarray
    of_changes: np.ndarray


class Proposal(NamedTuple):
    """Where new ties are proposed: on a two-path, against a tie, among the ``old``, or by pairs of classes.

    Attributes:
        closing, returning, keeping: The shares of the first three.
        old, closed: With waves, the (k, 2) ties that can exist among the (n,) closed nodes.
        density: (entries,) the table's chance for each ordered pair of nodes.
        cut, alias: Walker's alias table of the entries.
        spans: (entries, 4) the start and the size of each of the two classes in ``members``.
    """

    closing: float
    returning: float
    keeping: float
    old: np.ndarray
    closed: np.ndarray
    places: Index
    density: np.ndarray
    cut: np.ndarray
    alias: np.ndarray
    spans: np.ndarray
    members: np.ndarray


class Swaps(NamedTuple):
    """The steps that move one end of a tie, which leaves its sender's degree alone.

    Attributes:
        share: That of all steps.
        closing, returning: As in ``Proposal``.
        in_cells, partners: The nodes sorted by block and mode; and (n, 2) where each one's partners start
            among those, and how many there are.
    """

    share: float
    closing: float
    returning: float
    in_cells: np.ndarray
    partners: np.ndarray


@helper
def _uniform(state: np.ndarray) -> float:
    """SplitMix64."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@helper
def _entry(pairs: Rows, i: int, j: int) -> int:
    """The place of (i, j) among the entries, or −1."""
    if not len(pairs.columns):
        return -1
    start = pairs.starts[i]
    stop = pairs.starts[i + 1]
    while stop - start > 1:
        middle = (start + stop) // 2
        if pairs.columns[middle] <= j:
            start = middle
        else:
            stop = middle
    return start if start < stop and pairs.columns[start] == j else -1


@helper
def _pair_logit(features: Features, weights: Weights, i: int, j: int, returned: int) -> float:
    """The log-odds of i → j without the dependent terms. ``returned`` is 1 if j → i is there, or else 0."""
    logit = weights.ends[i, 0] + weights.ends[j, 1] + returned * weights.mutual
    if len(weights.table):
        logit += weights.table[features.places.offset[i] + features.places.rank[j], returned]
    entry = _entry(features.pairs, i, j)
    if entry >= 0:
        logit += weights.listed[entry, returned]
    first = features.row[i]
    second = features.row[j]
    for k in range(features.factors.starts[first], features.factors.starts[first + 1]):
        logit += weights.left[k, returned] * features.right[second, features.factors.columns[k]]
    return logit


@helper
def _add_features(features: Features, i: int, j: int, share: float, sums: np.ndarray) -> None:
    """Add a ``share`` of the features of the pair (i, j) to the first F ``sums``."""
    dense = features.table.shape[1]
    listed = features.listed.shape[1]
    for k in range(dense):
        sums[k] += share * features.table[features.places.offset[i] + features.places.rank[j], k]
    entry = _entry(features.pairs, i, j)
    if entry >= 0:
        for k in range(listed):
            sums[dense + k] += share * features.listed[entry, k]
    first = features.row[i]
    second = features.row[j]
    for k in range(features.factors.starts[first], features.factors.starts[first + 1]):
        column = features.factors.columns[k]
        sums[dense + listed + column] += share * features.left[k] * features.right[second, column]


@helper
def _is_returned(ties: Ties, i: int, j: int) -> bool:
    return is_directed(ties) and has(ties, j, i)


@helper
def _logit(ties: Ties, features: Features, weights: Weights, i: int, j: int, changes: np.ndarray) -> float:
    """The log-odds of the absent tie i → j, given all others. The (K,) ``changes`` are filled in."""
    logit = _pair_logit(features, weights, i, j, int(_is_returned(ties, i, j)))
    for k in range(len(changes)):
        changes[k] = features.signs[i, k]
        if changes[k]:
            changes[k] *= change_at(features.changes[k, 0], ties, features.changes[k, 1], i, j)
        logit += weights.changes[k] * changes[k]
    return logit


@helper
def _add(values: np.ndarray, times: float, sums: np.ndarray) -> None:
    for k in range(len(values)):
        sums[k] += times * values[k]


@helper
def _sum_features(ties: Ties, edges: np.ndarray, features: Features, sums: Sums, sample: int) -> None:
    """Fill in a sample's sums over these (m, 2) ties, but for those of the changes."""
    for place in range(len(edges)):
        i, j = edges[place]
        _add_features(features, i, j, 1.0, sums.of_ties[sample])
        if _is_returned(ties, i, j):
            _add_features(features, i, j, 0.5, sums.of_mutual_dyads[sample])
            sums.of_mutual_dyads[sample, -1] += 0.5
        _add(features.own[features.row[i]], 1.0, sums.of_ends[sample, 0])
        _add(features.own[features.row[j]], 1.0, sums.of_ends[sample, 1])


@helper
def _propose(ties: Ties, edges: np.ndarray, m: int, proposal: Proposal, state: np.ndarray) -> tuple[int, int]:
    """A pair for a new tie; or one node twice."""
    draw = _uniform(state)
    if draw >= 1 - proposal.keeping:
        entry = int(_uniform(state) * len(proposal.old))
        return proposal.old[entry, 0], proposal.old[entry, 1]
    if draw >= proposal.closing + proposal.returning:
        spot = _uniform(state) * len(proposal.cut)
        entry = int(spot) if spot - int(spot) < proposal.cut[int(spot)] else proposal.alias[int(spot)]
        i = proposal.members[proposal.spans[entry, 0] + int(_uniform(state) * proposal.spans[entry, 1])]
        return i, proposal.members[proposal.spans[entry, 2] + int(_uniform(state) * proposal.spans[entry, 3])]
    if not m:
        return 0, 0
    end = int(_uniform(state) * 2 * m)
    way = 0 if is_directed(ties) else end & 1
    i = edges[end >> 1, way]
    k = edges[end >> 1, 1 - way]
    if draw < proposal.returning:
        return k, i
    size = degree(ties, OUT, k)
    return i, neighbour(ties, OUT, k, int(_uniform(state) * size)) if size else i


@helper
def _chance(ties: Ties, m: int, proposal: Proposal, i: int, j: int) -> float:
    """That of ``_propose`` giving this absent tie."""
    offset, rank = proposal.places
    chance = proposal.density[offset[i] + rank[j]]
    chance += 0.0 if is_directed(ties) else proposal.density[offset[j] + rank[i]]
    chance *= 1 - proposal.closing - proposal.returning - proposal.keeping
    if proposal.keeping and proposal.closed[i]:
        chance += proposal.keeping * (2 - is_directed(ties)) / len(proposal.old)
    if proposal.returning and has(ties, j, i):
        chance += proposal.returning / m
    if proposal.closing:
        for place in range(find_shared(ties, OUT, i, IN, j)):
            chance += proposal.closing / (m * degree(ties, OUT, found(ties, place)))
    return chance


@helper
def _other_end(ties: Ties, swaps: Swaps, i: int, state: np.ndarray) -> int:
    """A new target for a tie of i: one that sends to it, one at the end of a two-path, or any; or i."""
    draw = _uniform(state)
    if draw < swaps.returning:
        size = degree(ties, IN, i)
        return neighbour(ties, IN, i, int(_uniform(state) * size)) if size else i
    if draw < swaps.returning + swaps.closing:
        size = degree(ties, OUT, i)
        if not size:
            return i
        middle = neighbour(ties, OUT, i, int(_uniform(state) * size))
        size = degree(ties, OUT, middle)
        return neighbour(ties, OUT, middle, int(_uniform(state) * size)) if size else i
    start, size = swaps.partners[i]
    return swaps.in_cells[start + int(_uniform(state) * size)]


@helper
def _odds_of_end(
    ties: Ties, features: Features, weights: Weights, swaps: Swaps, i: int, j: int, changes: np.ndarray
) -> float:
    """The odds of the absent tie i → j, over the chance that ``_other_end`` gives j."""
    chance = (1 - swaps.returning - swaps.closing) / swaps.partners[i, 1]
    if swaps.returning and has(ties, j, i):
        chance += swaps.returning / degree(ties, IN, i)
    if swaps.closing:
        for place in range(find_shared(ties, OUT, i, IN, j)):
            chance += swaps.closing / (degree(ties, OUT, i) * degree(ties, OUT, found(ties, place)))
    if i > j and not is_directed(ties):
        i, j = j, i
    return np.exp(_logit(ties, features, weights, i, j, changes)) / chance


@helper
def _swap(
    ties: Ties,
    edges: np.ndarray,
    m: int,
    state: np.ndarray,
    features: Features,
    weights: Weights,
    swaps: Swaps,
    changes: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Try to move one end of a tie. Nodes at their limit of ties would otherwise hardly ever change them."""
    end = int(_uniform(state) * 2 * m)
    place = end >> 1
    way = 0 if is_directed(ties) else end & 1
    i = edges[place, way]
    old = edges[place, 1 - way]
    first, second = edges[place]
    toggle(ties, first, second, False)
    new = _other_end(ties, swaps, i, state)
    if new != i and new != old and not has(ties, i, new):
        of_new = _odds_of_end(ties, features, weights, swaps, i, new, changes[0])
        of_old = _odds_of_end(ties, features, weights, swaps, i, old, changes[1])
        if _uniform(state) * of_old < of_new:
            _add(changes[1], -1.0, sums)
            _add(changes[0], 1.0, sums)
            first, second = (new, i) if new < i and not is_directed(ties) else (i, new)
            edges[place, 0], edges[place, 1] = first, second
    toggle(ties, first, second, True)


@helper
def _step(
    ties: Ties,
    edges: np.ndarray,
    m: int,
    fixed: int,
    state: np.ndarray,
    features: Features,
    weights: Weights,
    proposal: Proposal,
    changes: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Try to add or remove one tie. Returns the number of ties, or −1 if ``edges`` cannot hold them."""
    if fixed >= 0:
        place = fixed + int(_uniform(state) * (len(edges) - fixed))
        present = place < m
    else:
        place = int(_uniform(state) * 2 * m)
        present = place < m if m else _uniform(state) < 0.5
    if present and not m:
        return m
    if present or fixed >= 0:
        i, j = edges[place]
    else:
        i, j = _propose(ties, edges, m, proposal, state)
        if i == j or has(ties, i, j):
            return m
        if i > j and not is_directed(ties):
            i, j = j, i

    if present:
        toggle(ties, i, j, False)
    odds = np.exp(_logit(ties, features, weights, i, j, changes))
    if fixed < 0:
        odds /= (m - present + 1) * _chance(ties, m - present, proposal, i, j)
    accepted = _uniform(state) * odds < 1 if present else _uniform(state) < odds
    if accepted and not present and m == len(edges):
        return -1
    if accepted != present:
        toggle(ties, i, j, True)
    if not accepted:
        return m

    _add(changes, -1.0 if present else 1.0, sums)
    # The pair changes places with the last tie, or with the first pair behind the ties.
    border = m - present
    if present or fixed >= 0:
        edges[place, 0], edges[place, 1] = edges[border]
    edges[border, 0], edges[border, 1] = i, j
    return m - 1 if present else m + 1


@compiled
def advance(
    memory: np.ndarray,
    edges: np.ndarray,
    m: int,
    fixed: int,
    state: np.ndarray,
    features: Features,
    weights: Weights,
    proposal: Proposal,
    swaps: Swaps | None,
    interval: int,
    changes: np.ndarray,
    sums: Sums,
) -> int:
    """Run a chain. Returns its number of ties, or −1 once they would not fit into ``edges``.

    Args:
        memory: From ``no_ties``.
        edges: Its first ``m`` rows are the ties.
        fixed: If not negative, so many ties stay, and only the pairs in the later rows of ``edges`` change.
        swaps: None leaves them out, and their code is then not compiled.
        interval: The steps before each sample.
        changes: (2, K) working space.
    """
    ties = pointer(memory)
    for place in range(m):
        i, j = edges[place]
        _logit(ties, features, weights, i, j, changes[0])
        _add(changes[0], 1.0, sums.of_changes[0])
        toggle(ties, i, j, True)
    for sample in range(len(sums.of_changes)):
        dependent = sums.of_changes[sample]
        if sample:
            _add(sums.of_changes[sample - 1], 1.0, dependent)
        for _ in range(interval):
            if swaps is not None and fixed < 0 and _uniform(state) < swaps.share:
                if m:
                    _swap(ties, edges, m, state, features, weights, swaps, changes, dependent)
                continue
            m = _step(ties, edges, m, fixed, state, features, weights, proposal, changes[0], dependent)
            if m < 0:
                return m
        _sum_features(ties, edges[:m], features, sums, sample)
    return m


@compiled
def tie_changes(
    memory: np.ndarray,
    edges: np.ndarray,
    features: Features,
    weights: Weights,
    of_pairs: np.ndarray,
    changes: np.ndarray,
    logits: np.ndarray,
    returned: np.ndarray,
) -> None:
    """For each of the (m, 2) ``edges``, what it adds to the others.

    Args:
        memory: From ``no_ties``.
        of_pairs, changes, logits, returned: Zeros. They get each tie's features, its changes, its log-odds
            given all other ties, and whether the tie back is there.
    """
    ties = pointer(memory)
    for place in range(len(edges)):
        toggle(ties, edges[place, 0], edges[place, 1], True)
    for place in range(len(edges)):
        i, j = edges[place]
        toggle(ties, i, j, False)
        _add_features(features, i, j, 1.0, of_pairs[place])
        logits[place] = _logit(ties, features, weights, i, j, changes[place])
        returned[place] = _is_returned(ties, i, j)
        toggle(ties, i, j, True)


@compiled
def pair_logits(features: Features, weights: Weights, pairs: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(pairs)):
        out[k] = _pair_logit(features, weights, pairs[k, 0], pairs[k, 1], 0)


@compiled
def alias_table(cut: np.ndarray, alias: np.ndarray, stack: np.ndarray) -> None:
    """Turn ``cut``, which holds chances times their number, into Walker's table."""
    low = 0
    high = len(cut)
    for k in range(len(cut)):
        alias[k] = k
        if cut[k] < 1:
            stack[low] = k
            low = low + 1
        else:
            stack[high - 1] = k
            high = high - 1
    while low and high < len(cut):
        small = stack[low - 1]
        large = stack[high]
        alias[small] = large
        cut[large] -= 1 - cut[small]
        if cut[large] < 1:
            stack[low - 1] = large
            high = high + 1
        else:
            low -= 1
