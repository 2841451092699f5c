"""What a fit has learned of the nodes' own effects."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from torchdyad.data.graph import Graph
from torchdyad.messages import InputError, listing

_ZERO, _SLIGHT = 1e-3, 0.15
_PERFECT = 0.9999
_MANY_ALONE, _WIDE = 0.4, 2.0


@dataclass(frozen=True)
class NodeEffects:
    """Σ (sides, sides), and each node's likeliest effects and their SDs given the ties, (n, sides)."""

    covariance: np.ndarray
    modes: np.ndarray
    sds: np.ndarray
    fixed: ClassVar[bool] = False

    @classmethod
    def of(cls, network: Graph, covariance: np.ndarray, modes: np.ndarray, sds: np.ndarray) -> "NodeEffects":
        """In two modes a node has only its own mode's effect, and the two do not correlate."""
        if network.second is None:
            return cls(covariance, modes, sds)
        own = np.eye(2)[network.second.astype(int)]
        return cls(np.diag(covariance.diagonal()), modes * own, np.where(own > 0, sds, np.nan))

    @property
    def roles(self) -> list[str]:
        return ["activity"] if len(self.covariance) == 1 else ["sender", "receiver"]

    @property
    def spread(self) -> np.ndarray:
        """The SD of each role's effects among nodes."""
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    @property
    def correlation(self) -> float | None:
        """Between sending and receiving, if both vary."""
        if len(self.roles) == 1 or self.spread.min() < _ZERO or np.isnan(self.sds).any():
            return None
        return float(np.clip(self.covariance[0, 1] / self.spread.prod(), -1, 1))

    @property
    def shown_correlation(self) -> float | None:
        """None where the nodes differ so little that chance puts it anywhere, and often at ±1."""
        if self.correlation is None or self.spread.min() < _SLIGHT:
            return None
        # This share of an effect's variance that the ties tell, times √(n/2), is about the z of that
        # variance.
        known = 1 - np.square(self.sds).mean(0) / self.spread**2
        return self.correlation if known.min() * np.sqrt(len(self.sds) / 2) > 2 else None

    def table(self, ids: pd.Index) -> pd.DataFrame:
        columns = [*self.roles, *(f"{role}_sd" for role in self.roles)]
        return pd.DataFrame(np.hstack([self.modes + 0 * self.sds, self.sds]), ids, columns)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """New effects for all nodes."""
        return rng.multivariate_normal(
            np.zeros(len(self.roles)), self.covariance, len(self.modes), check_valid="ignore", method="eigh"
        )

    def sentence(self) -> str:
        sds = ", ".join(f"{role} {sd:.3f}" for role, sd in zip(self.roles, self.spread, strict=True))
        together = "" if self.shown_correlation is None else f"; correlation {self.correlation:.3f}"
        return f"Random node effects, SD: {sds}{together}."

    def notices(self, network: Graph) -> list[str]:
        notices, flat = [], [role for role, sd in zip(self.roles, self.spread, strict=True) if sd < _ZERO]
        if flat:
            same = " The fit is that of the model without random effects." * (flat == self.roles)
            notices.append(
                f"The SD of the {' and '.join(flat)} effects is estimated at zero: these degrees vary "
                f"no more than the terms and chance explain.{same}"
            )
        if abs(self.shown_correlation or 0) > _PERFECT:
            notices.append(
                f"The correlation of sender and receiver effects is estimated at {self.correlation:+.0f}, "
                "its bound: the data show only one way in which nodes differ. The terms' estimates hold, but "
                "do not report that correlation as a finding."
            )
        if network.values is not None:
            return notices
        adjacency = network.adjacency()
        alone = max((adjacency.sum(axis) == 0).mean() for axis in (0, 1))
        if alone > _MANY_ALONE and self.spread.max() > _WIDE:
            notices.append(
                f"{alone:.0%} of the nodes send or receive no tie, and their effects vary widely. Laplace's "
                "approximation then overstates the SDs and understates `edges`. Do not report "
                "those; effects of pairs, such as homophily, are much less affected."
            )
        partners = network.partners - np.bincount(network.unobserved.ravel(), minlength=network.n_nodes)
        full = (np.maximum(adjacency.sum(0), adjacency.sum(1)) == partners) & (partners > 1)
        # In a small block it is no oddity.
        full &= (partners > 9) | (network.blocks is None)
        if full.any() and flat != self.roles:
            notices.append(
                f"Tied to every other node: {listing(network.ids[full])}. Only the normal distribution keeps "
                "such a node's effect finite, and it can inflate the SD. If it is no ordinary member, "
                "leave it out."
            )
        return notices


@dataclass(frozen=True)
class FixedNodeEffects(NodeEffects):
    """``sds`` is NaN where a node has no effect in a role, and inf where that is infinite.

    Senders' effects hold the constant, and receivers' have a mean of zero. ``covariance`` is among the
    finite.
    """

    fixed = True

    @classmethod
    def of_fit(
        cls,
        network: Graph,
        absorbed: np.ndarray,
        modes: np.ndarray,
        variances: np.ndarray,
        levels: np.ndarray,
        binary: bool,
    ) -> "FixedNodeEffects":
        own = absorbed & (
            True if network.second is None else np.eye(2, dtype=bool)[network.second.astype(int)]
        )
        # Sets of nodes can run off together, though each has some ties and lacks others.
        infinite = (levels != 0) | (binary & (variances > 1e4))
        sds = np.where(own | np.zeros_like(infinite), np.where(infinite, np.inf, 0.0), np.nan)
        if absorbed.sum() == 2 and (finite := sds[:, 1] == 0).any():
            modes = modes + modes[finite, 1].mean() * np.array([1, -1]) * ~np.isnan(sds)
        spread = pd.DataFrame(np.where(sds == 0, modes, np.nan)).var().fillna(0)
        return cls(np.diag(spread), np.where(np.isnan(sds), 0, modes), sds)

    @property
    def correlation(self) -> None:
        return None

    def table(self, ids: pd.Index) -> pd.DataFrame:
        values = np.where(
            np.isinf(self.sds),
            np.copysign(np.inf, self.modes - np.median(self.modes, 0)),
            self.modes + self.sds,
        )
        return pd.DataFrame(values, ids, self.roles).dropna(axis=1, how="all")

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        raise InputError("Fixed effects have no distribution to draw new ones from. Use effects='fitted'.")

    def sentence(self) -> str:
        return f"Fixed node effects: {int((self.sds == 0).sum()):,} were estimated."

    def notices(self, network: Graph) -> list[str]:
        aside = [
            f"{listing(network.ids[infinite], 12)} ({role})"
            for role, infinite in zip(self.roles, np.isinf(self.sds).T, strict=True)
            if infinite.any()
        ]
        notices = [
            "Set aside, as they have no tie or all, and so an infinite effect that tells nothing of the "
            f"terms: {'; '.join(aside)}."
        ] * bool(aside)
        degrees = sum(wave.degrees for wave in network.panel.values()) if network.panel else network.degrees
        rarer = np.minimum(
            degrees, network.partners * (1 + network.directed) * max(len(network.panel), 1) - degrees
        )
        if network.values is None and (rarer > 0).any():
            bias = (1 + network.directed) * (1 / rarer[rarer > 0]).mean()
            notices.append(
                "With an effect for each node, the MLE of ties has a bias of the order of one over a node's "
                f"ties, mostly away from zero: here up to about {min(bias, 1):.0%} of an estimate. Random "
                "effects avoid that."
            )
        return notices
