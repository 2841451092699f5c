"""A model and its proposals, as the plain arrays that compiled code can take."""

from typing import NamedTuple

import numpy as np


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
