"""The two families of dyads: what their outcomes are, and how logits become log Z, means and covariances.

An outcome is told by its channels t = x_ij + x_ji, d = x_ij − x_ji and m = x_ij x_ji. Undirected, t = x_ij is
all there is. ``Family`` holds the definitions. Its subclasses add the fast forms, which work in place on a
tile and are tested against the definitions.
"""

import torch
from torch import Tensor


class Family:
    """The distribution of one dyad.

    Attributes:
        outcomes: (x_ij, x_ji) of each outcome but the empty dyad, in the order of the A_c.
        sides: How many ties a dyad can hold.
        pairs: The pairs of channels in a list of second moments.
        layers: How many (r, c) layers of working space a tile needs. Its logits go into the last ``sides``.
    """

    outcomes: tuple[tuple[int, int], ...]
    sides: int
    pairs: tuple[tuple[int, int], ...]
    layers: int

    def channels(self, ties: Tensor) -> Tensor:
        """The channels of outcomes (x_ij, x_ji): (m, 2) → (m, channels)."""
        raise NotImplementedError

    def outcome_logits(self, logits: list[Tensor], reciprocity: Tensor) -> Tensor:
        """From u_ij and, if directed, u_ji, each (...), to the outcomes' logits (..., C)."""
        raise NotImplementedError

    def probabilities(self, logits: Tensor) -> Tensor:
        """The probabilities of the empty dyad and then the other outcomes: (..., C) → (..., 1 + C)."""
        return torch.nn.functional.pad(logits, (1, 0)).softmax(-1)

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
        z, tied = work[0], self._into_channels_(work)
        # log(1 + e) takes half the time of log1p, and only float32 needs the difference.
        precise = tied.log1p() if logged and work.dtype != torch.float64 else None
        work[1:4].div_(torch.add(tied, empty, out=z))
        if logged:
            z.log_() if precise is None else z.copy_(precise)
        return work[:4]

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

    def spreads(self, variances: Tensor) -> Tensor:
        """What the row node and the column node each add to ``tilt_``'s work: (n, sides, sides) → (2, k, n).

        ``variances`` are those of the nodes' effects on t and d.
        """
        raise NotImplementedError

    def tilt_(self, means: Tensor, work: Tensor) -> Tensor:
        """The gradient of log Z + ½ tr(V · covariances) in the channels' logits, written into ``work``.

        To second order, these are the means when the logits vary by V. ``work`` holds the ``spreads``.
        """
        raise NotImplementedError

    def tie_probabilities(self, means: Tensor) -> Tensor:
        """P(i → j) and, if directed, P(j → i): (channels, ...) → (sides, ...)."""
        raise NotImplementedError


class Undirected(Family):
    outcomes, sides, pairs, layers = ((1, 0),), 1, ((0, 0),), 2

    def channels(self, ties: Tensor) -> Tensor:
        return ties[:, :1]

    def outcome_logits(self, logits: list[Tensor], reciprocity: Tensor) -> Tensor:
        return logits[0][..., None]

    def means_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        work[0].copy_(torch.nn.functional.softplus(work[1], threshold=40))
        work[1].sigmoid_()
        return work

    def odds_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        return work[1:].exp_()

    def _into_channels_(self, work: Tensor) -> Tensor:
        return work[1]

    def covariances(self, means: Tensor) -> Tensor:
        return self.variances_(means, torch.empty_like(means))

    def variances_(self, means: Tensor, out: Tensor) -> Tensor:
        return torch.addcmul(means, means, means, value=-1, out=out)

    def spreads(self, variances: Tensor) -> Tensor:
        return variances[:, 0].T.expand(2, 1, -1) / 2

    def tilt_(self, means: Tensor, work: Tensor) -> Tensor:
        work.addcmul_(work, means, value=-2).addcmul_(work, means, value=-1)
        return torch.addcmul(means, work, means, out=work)

    def tie_probabilities(self, means: Tensor) -> Tensor:
        return means


class Directed(Family):
    outcomes, sides, layers = ((1, 0), (0, 1), (1, 1)), 2, 6
    pairs = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))

    def channels(self, ties: Tensor) -> Tensor:
        forth, back = ties.T
        return torch.stack([forth + back, forth - back, forth * back], 1)

    def outcome_logits(self, logits: list[Tensor], reciprocity: Tensor) -> Tensor:
        return torch.stack([*logits, logits[0] + logits[1] + reciprocity], -1)

    def means_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        z, _, _, both, forth, back = work.unbind()
        torch.add(forth, back, out=both).add_(reciprocity)
        shift = torch.maximum(torch.maximum(forth, back), both).clamp_(min=0)
        work[3:].sub_(shift).exp_()
        self.normalize_(work, torch.exp(-shift))
        z.log_().add_(shift)
        return work[:4]

    def odds_(self, work: Tensor, reciprocity: Tensor) -> Tensor:
        forth, back = work[4:].exp_().unbind()
        torch.mul(forth, back, out=work[3]).mul_(reciprocity.exp())
        return work[3:]

    def _into_channels_(self, work: Tensor) -> Tensor:
        _, t, d, m, forth, back = work.unbind()
        torch.sub(forth, back, out=d)
        tied = forth.add_(back).add_(m)
        torch.add(tied, m, out=t)
        return tied

    def covariances(self, means: Tensor) -> Tensor:
        t, d, m = means.unbind()
        moments = means.new_empty(6, *t.shape)
        self.variances_(means, moments[:3])
        tm, dm, mm = moments[3:].unbind()
        torch.addcmul(m, m, t, value=-1, out=tm).add_(m)
        torch.mul(d, m, out=dm).neg_()
        torch.addcmul(m, m, m, value=-1, out=mm)
        return moments

    def variances_(self, means: Tensor, out: Tensor) -> Tensor:
        (t, d, m), (tt, td, dd) = means.unbind(), out.unbind()
        torch.addcmul(t, t, t, value=-1, out=tt).add_(m, alpha=2)
        torch.addcmul(d, d, t, value=-1, out=td)
        torch.addcmul(t, d, d, value=-1, out=dd).sub_(m, alpha=2)
        return out

    def spreads(self, variances: Tensor) -> Tensor:
        tt, td, _, dd = variances.flatten(1).T
        return torch.stack([torch.stack([tt, dd, (tt + dd) / 2, mixed, tt - dd]) for mixed in (td, -td)])

    def tilt_(self, means: Tensor, work: Tensor) -> Tensor:
        (t, d, m), (tt, dd, by_t, by_d, by_m) = means.unbind(), work.unbind()
        # First the gradient of the trace in the means. The covariances carry it over to the logits.
        by_t.addcmul_(tt, t, value=-1).addcmul_(by_d, d, value=-1)
        by_d.addcmul_(by_d, t, value=-1).addcmul_(dd, d, value=-1)
        common = torch.addcmul(by_t, by_t, t, value=-1, out=dd)
        common.addcmul_(by_d, d, value=-1).addcmul_(by_m, m, value=-1).add_(1)
        by_m.add_(by_t)
        torch.mul(common, t, out=tt).addcmul_(by_d, d).addcmul_(by_m, m, value=2)
        torch.add(common, by_m, out=by_t).mul_(m)
        common.mul_(d).addcmul_(by_d, t).addcmul_(by_d, m, value=-2)
        return work[:3]

    def tie_probabilities(self, means: Tensor) -> Tensor:
        return torch.stack([means[0] + means[1], means[0] - means[1]]) / 2


def family_of(directed: bool) -> Family:
    return Directed() if directed else Undirected()
