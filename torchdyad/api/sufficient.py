"""``statistics``: what a formula counts in a network."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchdyad.data.panel import signs_of
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.observed import Observed
from torchdyad.formula.syntax import Node, parse
from torchdyad.messages import InputError, announce
from torchdyad.model.module import DyadModel
from torchdyad.network import Network
from torchdyad.options import TermOptions
from torchdyad.terms.build import terms_for


def statistics(network: Network, formula: str) -> pd.Series:
    """The observed statistic of each term of a formula, as R's ``summary(network ~ …)`` gives them.

    Unobserved dyads count as empty. With the term ``sum``, each tie counts by its weight.

    Example:
        >>> statistics(network, 'edges + triangle + nodematch("office")')
    """
    if not isinstance(network, Network):
        raise InputError(
            f"statistics takes a Network, not a {type(network).__name__}. Use read_network first."
        )
    options = TermOptions(formula=formula)
    words = _term_names(parse(formula))
    if {"sum", "edges"} <= words:
        raise InputError(
            "With sum, every term adds up the sizes of the ties. Count edges in a call of its own."
        )
    if "sum" in words:
        options = replace(options, family="poisson")
    terms, fitted = terms_for(network, options, counting=True)
    for k in terms.decays:
        raise InputError(
            f"{terms.names[k - 1]} has no single statistic until its decay is known. Give one, and "
            "fixed=TRUE."
        )
    announce(notice for notice in fitted.notices if notice not in network.notices)
    values = np.zeros(len(terms))
    independent = DyadModel(terms.subset(~terms.dependent))
    values[~terms.dependent] = Observed(DyadSum(independent, fitted)).statistics
    for k in np.flatnonzero(terms.dependent).tolist():
        term = terms.entries[k]
        signs = signs_of(terms.entries[k].part, fitted)
        values[k] = np.sign(signs.sum()) * terms.dependence[term.slot].statistic(fitted.subset(signs != 0))
    names = ["sum" if name == "edges" and "sum" in words else name for name in terms.names]
    return pd.Series(values, pd.Index(names, name="term"), name="statistic")[~terms.offsets]


def _term_names(node: Node) -> set[str]:
    """The names of the terms that a formula adds up."""
    if node.kind in ("~", "+"):
        operands = node.operands if node.kind == "+" else node.operands[-1:]
        return set().union(*map(_term_names, operands))
    return {node.value} if node.kind in ("name", "call") else set()
