"""Where each covariate of pairs comes from: a source of its own, or a column of the table of ties."""

import os
from collections.abc import Set
from dataclasses import replace
from typing import Any

from torchdyad.data.record import Record
from torchdyad.io.cleaning.weights import PairValues, is_file_and_column
from torchdyad.io.sources import is_path, ties_from
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError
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
    source, column = options.covariates[name], None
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
    record = Record(ties.where)
    if ties.weights is None or (ties.weights > 0).all() and options.threshold is None:
        record.warn(
            "covariate_only_on_ties",
            f"{ties.where} lists only ties, so '{name}' counts as 0 for all other pairs, and would explain "
            "the ties by themselves. Give it for all pairs.",
        )
    return replace(found, record=record)
