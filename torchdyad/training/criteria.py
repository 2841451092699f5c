"""Information criteria. Lower is better."""

import math
from typing import Any

import numpy as np


class Criterion:
    """A score for one point of the path. A subclass needs only ``__call__``.

    Example:
        >>> class HQ(Criterion):
        ...     def __call__(self, loglik, df, n_dyads, n_terms):
        ...         return -2 * loglik + 2 * df * math.log(math.log(n_dyads))
    """

    @property
    def name(self) -> str:
        """Its column in the path."""
        return type(self).__name__.lower()

    def __call__(self, loglik: float, df: int, n_dyads: int, n_terms: int) -> float:
        """The score of a model with ``df`` non-zero terms among ``n_terms`` candidates.

        Where ties depend on each other, it gets the log pseudo-likelihood and an ``EffectiveDF``.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must implement __call__(loglik, df, n_dyads, n_terms)."
        )


class NBIC(Criterion):
    """−L/√N + DF·log N."""

    def __call__(self, loglik: float, df: int, n_dyads: int, n_terms: int) -> float:
        return -loglik / math.sqrt(n_dyads) + df * math.log(n_dyads)


class BIC(Criterion):
    """−2L + DF·log N."""

    def __call__(self, loglik: float, df: int, n_dyads: int, n_terms: int) -> float:
        return -2 * loglik + df * math.log(n_dyads)


class EBIC(BIC):
    """BIC + log C(p, DF)."""

    def __call__(self, loglik: float, df: int, n_dyads: int, n_terms: int) -> float:
        return super().__call__(loglik, df, n_dyads, n_terms) + math.log(
            math.comb(n_terms, getattr(df, "terms", df))
        )


class AIC(Criterion):
    """−2L + 2·DF."""

    def __call__(self, loglik: float, df: int, n_dyads: int, n_terms: int) -> float:
        return -2 * loglik + 2 * df


CRITERIA: dict[str, type[Criterion]] = {"nbic": NBIC, "bic": BIC, "ebic": EBIC, "aic": AIC}


def with_parents(support: np.ndarray, parents: np.ndarray | None) -> np.ndarray:
    """The (p,) terms that count in DF: those in ``support``, and the ``parents`` (k, 2) of its products."""
    if parents is None:
        return support
    whole = support.copy()
    whole[parents[support[parents[:, 0]], 1]] = True
    return whole


class EffectiveDF(float):
    """tr(H⁻¹J), which stands for the number of ``terms`` in the criteria of a composite likelihood."""

    terms: int


def degrees_of_freedom(support: np.ndarray, sandwich: np.ndarray | None) -> Any:
    """Those of the (p,) terms in ``support``, given the (2, p, p) H and J of a pseudo-likelihood."""
    if sandwich is None:
        return int(support.sum())
    information, variability = (each[np.ix_(support, support)] for each in sandwich)
    unit = np.outer(*[information.diagonal() ** -0.5] * 2)
    effective = EffectiveDF(np.linalg.solve(information * unit, variability * unit).trace())
    effective.terms = int(support.sum())
    return effective
