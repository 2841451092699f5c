"""The numbers that turn a model into a distribution of networks."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from torchdyad.terms import Terms

Variances = Mapping[str, np.ndarray]
"""By the name of each random effect, the covariance matrix of one unit's values."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """All that is estimated of a model, apart from the values of its effects.

    Attributes:
        theta: (p,) the coefficients, all finite. The entry of an estimated decay is 0.
        variances: The covariance of each random effect, by its name.
        decays: Each decay that is estimated, by the name of its term, such as ``gwesp.decay``.
        dispersion: For counts, their variance over their mean. None for binary ties.
        departures: By the name of each term whose slope varies, how far each group's is from the mean.
    """

    theta: np.ndarray
    variances: Variances = field(default_factory=dict)
    decays: Mapping[str, float] = field(default_factory=dict)
    dispersion: float | None = None
    departures: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def at(cls, terms: Terms, theta: np.ndarray, variances: Variances) -> "Parameters":
        """These coefficients and variances, with the decays and the dispersion that ``terms`` have."""
        return cls(theta, variances, decays_of(terms), terms.dispersion)


def decays_of(terms: Terms) -> dict[str, float]:
    """The decays that are to be estimated, by name, at their present values."""
    return {terms.names[k]: decay for k, decay in terms.decays.items()}
