"""The distribution of each dyad's outcome, from its logits.

An outcome is told by its channels t = x_ij + x_ji, d = x_ij − x_ji and m = x_ij x_ji; undirected, by t
= x_ij.
"""

import torch
from torch import Tensor

# The pairs of channels in a list of second moments.
PAIRS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))


def means_(work: Tensor, reciprocity: Tensor) -> Tensor:
    """Turn logits into log Z and the channels' means, in place and without overflow.

    Args:
        work: (2, r, c) with u_ij last; or, directed, (6, r, c) with u_ij and u_ji last.

    Returns:
        (1 + channels, r, c).
    """
    if len(work) == 2:
        work[0].copy_(torch.nn.functional.softplus(work[1], threshold=40))
        work[1].sigmoid_()
        return work
    z, _, _, both, forth, back = work.unbind()
    torch.add(forth, back, out=both).add_(reciprocity)
    shift = torch.maximum(torch.maximum(forth, back), both).clamp_(min=0)
    work[3:].sub_(shift).exp_()
    normalize_(work, torch.exp(-shift))
    z.log_().add_(shift)
    return work[:4]


def odds_(work: Tensor, reciprocity: Tensor) -> Tensor:
    """Turn logits into each outcome's odds against the empty dyad, in place. Overflow gives inf or NaN."""
    if len(work) == 2:
        return work[1:].exp_()
    forth, back = work[4:].exp_().unbind()
    torch.mul(forth, back, out=work[3]).mul_(reciprocity.exp())
    return work[3:]


def normalize_(work: Tensor, empty: Tensor | float = 1.0, logged: bool = False) -> Tensor:
    """Turn the outcomes' weights, against ``empty``, into Z (or log Z) and the channels' means, in place."""
    if len(work) == 2:
        z, tied = work.unbind()
    else:
        z, t, d, m, forth, back = work.unbind()
        torch.sub(forth, back, out=d)
        tied = forth.add_(back).add_(m)
        torch.add(tied, m, out=t)
    # log(1 + e) takes half the time of log1p, and only float32 needs the difference.
    precise = tied.log1p() if logged and work.dtype != torch.float64 else None
    work[1:4].div_(torch.add(tied, empty, out=z))
    if logged:
        z.log_() if precise is None else z.copy_(precise)
    return work[:4]


def column_logs(z: Tensor) -> Tensor:
    """Σ_i log z_ij, with one logarithm for every 16 rows: (r, c) → (c,)."""
    whole = len(z) - len(z) % 16
    logs = z[:whole].view(16, whole // 16, z.shape[1]).prod(0).log_().sum(0)
    return logs.add_(z[whole:].prod(0).log_()) if whole < len(z) else logs


def covariances(means: Tensor) -> Tensor:
    """The channels' covariances in the order of ``PAIRS``: (channels, ...) → (1 or 6, ...)."""
    if len(means) == 1:
        return torch.addcmul(means, means, means, value=-1)
    t, d, m = means.unbind()
    moments = means.new_empty(6, *t.shape)
    tt, td, dd, tm, dm, mm = moments.unbind()
    torch.addcmul(t, t, t, value=-1, out=tt).add_(m, alpha=2)
    torch.addcmul(d, d, t, value=-1, out=td)
    torch.addcmul(t, d, d, value=-1, out=dd).sub_(m, alpha=2)
    torch.addcmul(m, m, t, value=-1, out=tm).add_(m)
    torch.mul(d, m, out=dm).neg_()
    torch.addcmul(m, m, m, value=-1, out=mm)
    return moments


def squares(means: Tensor) -> Tensor:
    """The products of the channels' means, in the order of ``PAIRS``."""
    return means.square() if len(means) == 1 else torch.stack([means[a] * means[b] for a, b in PAIRS])


def tie_probabilities(means: Tensor) -> Tensor:
    """P(i → j) and, if directed, P(j → i): (channels, ...) → (1 or 2, ...)."""
    return means if len(means) == 1 else torch.stack([means[0] + means[1], means[0] - means[1]]) / 2


def channels_of(ties: Tensor, directed: bool) -> Tensor:
    """The channels of outcomes (x_ij, x_ji): (m, 2) → (m, channels)."""
    forth, back = ties.T
    return torch.stack([forth + back, forth - back, forth * back], 1) if directed else ties[:, :1]


def probabilities(logits: Tensor) -> Tensor:
    """The probabilities of the empty dyad and then the other outcomes: (..., C) → (..., 1 + C)."""
    return torch.nn.functional.pad(logits, (1, 0)).softmax(-1)
