"""``statistics``: what a formula counts in a network."""

import numpy as np
import pandas as pd

from torchdyad.data.panel import signs_of
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.observed import Observed
from torchdyad.messages import InputError, announce
from torchdyad.model.module import DyadModel
from torchdyad.network import Network
from torchdyad.options import TermOptions
from torchdyad.terms.build import terms_for


def statistics(network: Network, formula: str) -> pd.Series:
    """The observed statistic of each term of a formula, as R's ``summary(network ~ …)`` gives them.

    Unobserved dyads count as empty.

    Example:
        >>> statistics(network, 'edges + triangle + nodematch("office")')
    """
    if not isinstance(network, Network):
        raise InputError(
            f"statistics takes a Network, not a {type(network).__name__}. Use read_network first."
        )
    terms, fitted = terms_for(network, TermOptions(formula=formula), counting=True)
    for k in terms.decays:
        raise InputError(
            f"{terms.names[k - 1]} has no single statistic until its decay is known. Give one, and "
            "fixed=TRUE."
        )
    announce(notice for notice in fitted.notices if notice not in network.notices)
    values, independent = np.zeros(len(terms)), DyadModel(terms.subset(~terms.dependent))
    values[~terms.dependent] = Observed(DyadSum(independent, fitted)).statistics
    for k in np.flatnonzero(terms.dependent).tolist():
        term, signs = terms.entries[k], signs_of(terms.entries[k].part, fitted)
        values[k] = np.sign(signs.sum()) * terms.dependence[term.slot].statistic(fitted.subset(signs != 0))
    return pd.Series(values, pd.Index(terms.names, name="term"), name="statistic")[~terms.offsets]
