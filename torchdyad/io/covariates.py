"""Where each covariate of pairs comes from: a source of its own, or a column of the table of ties."""

import os
from collections.abc import Set
from dataclasses import replace
from typing import Any

import numpy as np

from torchdyad.data.graph import Graph, distinct_keys, pair_keys
from torchdyad.data.record import Record
from torchdyad.io.cleaning.weights import PairValues, is_file_and_column
from torchdyad.io.sources import is_path, ties_from
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, count
from torchdyad.options import ReadOptions


def pair_values(options: ReadOptions, two_mode: bool) -> PairValues:
    """How to read a further list of pairs."""
    return PairValues(
        encoding=options.encoding, decimal=options.decimal, two_mode=two_mode or None, waves=options.waves
    )


def covariate_from(
    name: str, edges: Any, ties: Ties, options: ReadOptions, two_mode: bool, known: Set[str]
) -> Ties:
    """The pairs and values of ``options.dyadic[name]``. ``ties`` are those that were read from ``edges``."""
    source = options.covariates[name]
    column = None
    if is_file_and_column(source):
        source, column = source
    elif source is None or (
        isinstance(source, str) and not os.path.splitext(source)[1] and not os.path.exists(source)
    ):
        source, column = edges, source or name
    values = replace(pair_values(options, two_mode), name=name, weight=column)
    if not (
        source is edges
        or (is_path(source) and is_path(edges) and os.path.abspath(source) == os.path.abspath(edges))
    ):
        return ties_from(source, f"dyadic '{name}'", values, known)
    same = ("source", "target", "header", "relation", "blocks", "missing_values", "id", "waves")
    if (own := column or name) in ties.covariates:
        found = replace(ties, weights=ties.covariates[own], weight=own, covariates={})
    else:
        found = ties_from(
            edges, "edges", replace(values, **{key: getattr(options, key) for key in same}), known
        )
    if column and found.weight is None:
        raise InputError(
            f"{ties.where} has no column '{column}' for `dyadic`. Give the covariate a file of its own."
        )
    ties.record.note("covariates", repr(found.weight or name), "dyadic")
    only_ties = ties.weights is None or bool((ties.weights > 0).all() and options.threshold is None)
    return replace(found, record=Record(ties.where), only_ties=only_ties)


def gaps_in(name: str, given: Ties, pairs: np.ndarray, network: Graph) -> np.ndarray:
    """(k, 2) those of a covariate's ``pairs`` that are dyads and have no value."""
    if given.weights is None:
        return pairs[:0]
    blank = pairs[np.isnan(given.weights)]
    gaps = blank[network.are_dyads(blank)]
    if len(gaps):
        first, second = network.labels[gaps[0]]
        given.record.note("left out", f"{count(len(gaps), 'pair')} without '{name}'", "dyadic")
        given.record.warn(
            "covariate_missing",
            f"{given.where}: '{name}' is missing for {count(len(gaps), 'pair')}, such as ({first}, "
            f"{second}). They are left out of every fit. To keep them, leave it out of `dyadic`.",
            [name],
        )
    return gaps


def warn_if_only_on_ties(name: str, given: Ties, pairs: np.ndarray, network: Graph) -> None:
    """For a column of a table in which every row is a tie, unless that table has every pair."""
    n = network.n_nodes
    pairs = np.concatenate([pairs[network.are_dyads(pairs)], network.unobserved])
    if len(distinct_keys(pair_keys(pairs, n))) < network.partners.sum() // 2 or (
        network.directed
        and len(distinct_keys(pairs @ (n, 1))) + len(network.unobserved) < network.partners.sum()
    ):
        given.record.warn(
            "covariate_only_on_ties",
            f"{given.where} lists only ties, so '{name}' counts as 0 for all other pairs, and would explain "
            "the ties by themselves. Give it for all pairs.",
            [name],
        )
