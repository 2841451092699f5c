"""The interface of a family of dyads."""

import math
import platform
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", np.ndarray, Tensor)


def exp_(values: Tensor) -> Tensor:
    """The exponential, in place. In base 2 it is twice as fast on AMD's CPUs, but half as fast on Intel's."""
    if values.device.type == "cpu" and _is_amd():
        return values.mul_(1 / math.log(2)).exp2_()
    return values.exp_()


@cache
def _is_amd() -> bool:
    try:
        return "AuthenticAMD" in Path("/proc/cpuinfo").read_text("utf-8")
    except OSError:
        return "AuthenticAMD" in platform.processor()


class Family:
    """The distribution of one dyad given its logits: outcomes, log Z, means, covariances and draws.

    An outcome is told by its *channels* t = x_ij + x_ji, d = x_ij − x_ji and m = x_ij x_ji. Undirected,
    t = x_ij is all there is. The means are the gradient of log Z in the channels' logits, and the
    covariances its Hessian. The definitions here carry gradients. A subclass adds the fast forms, whose
    names end in an underscore: they work in place, and are tested against the definitions. A family knows
    nothing of nodes, terms or tiles, and every method works dyad by dyad on any trailing shape.

    Attributes:
        outcomes: (x_ij, x_ji) of each outcome but the empty dyad, in the order of the A_c.
        sides: How many ties a dyad can hold.
        mirror: (sides,) the sign of t and d as the second node of a dyad sees them.
        pairs: The pairs of channels in a list of second moments.
        binary: Whether a tie is there or not, and has no size.
        layers: How many (r, c) layers of working space a tile needs. Its logits go into the last ``sides``.
    """

    outcomes: tuple[tuple[int, int], ...]
    sides: int
    mirror: tuple[float, ...]
    pairs: tuple[tuple[int, int], ...]
    layers: int
    binary = True

    def channels(self, ties: Tensor) -> Tensor:
        """The channels of outcomes (x_ij, x_ji): (m, 2) → (m, channels)."""
        raise NotImplementedError

    def outcome_logits(self, logits: list[Tensor], reciprocity: Tensor) -> Tensor:
        """From u_ij and, if directed, u_ji, each (...), to the outcomes' logits (..., C)."""
        raise NotImplementedError

    def probabilities(self, logits: Tensor) -> Tensor:
        """The probabilities of the empty dyad and then the other outcomes: (..., C) → (..., 1 + C)."""
        return torch.nn.functional.pad(logits, (1, 0)).softmax(-1)

    def predicted(self, logits: Tensor) -> Tensor:
        """What ``columns`` takes, and may be averaged before: (..., C) → (..., k)."""
        return self.probabilities(logits)

    def columns(self, predicted: np.ndarray) -> dict[str, np.ndarray]:
        """Those of a table of predictions. The first is for the tie from source to target."""
        return {"probability": predicted[:, 1]}

    def log_z(self, logits: Tensor) -> Tensor:
        """(..., C) → (...), with gradients."""
        return torch.nn.functional.pad(logits, (1, 0)).logsumexp(-1)

    def means(self, logits: Tensor) -> Tensor:
        """The channels' means: (..., C) → (..., channels)."""
        return self.probabilities(logits)[..., 1:] @ self.channels(logits.new_tensor(self.outcomes))

    def log_prob(self, logits: Tensor, ties: Tensor) -> Tensor:
        """The log-probability of outcomes (x_ij, x_ji): (..., C), (..., sides) → (...), with gradients."""
        seen = (ties[..., None, : self.sides] == ties.new_tensor(self.outcomes)[:, : self.sides]).all(-1)
        return (logits * seen).sum(-1) - self.log_z(logits)

    def squares(self, means: Tensor) -> Tensor:
        """The products of the channels' means, in the order of ``pairs``."""
        return torch.stack([means[a] * means[b] for a, b in self.pairs])

    def means_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        """Turn (layers, r, c) logits into log Z and the channels' means, in place and without overflow."""
        raise NotImplementedError

    def odds_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        """Turn logits into each outcome's odds against the empty dyad, in place. This can overflow."""
        raise NotImplementedError

    def normalize_(self, work: Tensor, empty: Tensor | float = 1.0, logged: bool = False) -> Tensor:
        """Turn the outcomes' weights, against ``empty``, into Z (or log Z) and the means, in place."""
        z = work[0]
        tied = self._into_channels_(work)
        # log(1 + e) takes half the time of log1p, and only float32 needs the difference.
        precise = tied.log1p() if logged and work.dtype != torch.float64 else None
        work[1:4].div_(torch.add(tied, empty, out=z))
        if logged:
            z.log_() if precise is None else z.copy_(precise)
        return work[:4]

    def log_z_by_column(self, z: Tensor) -> Tensor:
        """(c,) Σ log Z, from the (r, c) Z of ``normalize_``. One logarithm serves 16 rows."""
        whole = len(z) - len(z) % 16
        logs = z[:whole].view(16, whole // 16, z.shape[1]).prod(0).log_().sum(0)
        return logs.add_(z[whole:].prod(0).log_()) if whole < len(z) else logs

    def values_(self, work: Tensor, reciprocity: Tensor, guarded: bool, logged: bool = True) -> Tensor:
        """``means_``; or, unless ``guarded``, the same at half the cost but open to overflow."""
        if guarded:
            return self.means_(work, reciprocity)
        self.odds_(work, reciprocity)
        return self.normalize_(work, logged=logged)

    def _into_channels_(self, work: Tensor) -> Tensor:
        """Regroup the outcomes' weights by channel, and return their sum."""
        raise NotImplementedError

    def covariances(self, means: Tensor) -> Tensor:
        """The channels' covariances in the order of ``pairs``: (channels, ...) → (1 or 6, ...)."""
        raise NotImplementedError

    def variances_(self, means: Tensor, out: Tensor) -> Tensor:
        """Write the covariances among t and d alone into ``out``: (channels, ...) → (1 or 3, ...)."""
        raise NotImplementedError

    def correction_terms(self, variances: Tensor) -> Tensor:
        """What the first and the second node each add to the work below: (sides, sides, n) → (2, k, n).

        ``variances`` are those of the nodes' effects on t and d.
        """
        raise NotImplementedError

    def corrected_means_(self, means: Tensor, work: Tensor) -> Tensor:
        """The gradient of log Z + ½ tr(V · covariances) in the channels' logits, written into ``work``.

        To second order, these are the means when the logits vary by V. ``work`` holds the nodes' terms.
        """
        raise NotImplementedError

    def squares_by_tie(self, means: Tensor) -> Tensor:
        """``squares``, without the products of one direction with the other."""
        return sum(self.squares(each) for each in self.by_tie(means))  # type: ignore[return-value]

    def by_tie(self, channels: Tensor) -> list[Tensor]:
        """The part of (channels, ...) values that belongs to each direction, without m."""
        return [channels]

    def tie_probabilities(self, means: Tensor) -> Tensor:
        """The mean of x_ij and, if directed, of x_ji: (channels, ...) → (sides, ...)."""
        raise NotImplementedError

    def any_tie(self, means: Array) -> Array:
        """The probability that the dyad is not empty: (channels, ...) → (...)."""
        raise NotImplementedError

    def drawn(
        self, pairs: np.ndarray, means: np.ndarray, uniform: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The (k, 2) ties of (m, 2) dyads whose (m,) ``uniform`` is below ``any_tie``; with sizes, (k, 3)."""
        raise NotImplementedError

    def slopes(self, means: Tensor) -> Tensor:
        """Σ_ties ∂P/∂u of a dyad, then its gradient in the channels' logits: → (1 + channels, ...)."""
        raise NotImplementedError

    def skew(self, means: Tensor, variances: Tensor) -> Tensor:
        """A degree's third cumulant over its second, roughly: near 1 for most nodes, −1 for a full one."""
        return (2 * variances / (means + 1e-300) - 1).clamp_(-1, 1)

    def null(self, dyads: int, ties: float, mutual: int | None) -> dict[str, float]:
        """The MLE with `edges` alone, or given ``mutual`` with `reciprocity`. An empty count is a half."""
        return {"edges": np.log(max(ties, 0.5) / max(dyads * self.sides - ties, 0.5))}
