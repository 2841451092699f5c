"""The distribution of each dyad's outcome, from its logits.

An outcome is told by its channels t = x_ij + x_ji, d = x_ij − x_ji and m = x_ij x_ji; undirected, by t
= x_ij.
"""

import torch
from torch import Tensor

# The pairs of channels in a list of second moments.
PAIRS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))


def means_(work: Tensor, reciprocity: Tensor, guarded: bool = True) -> Tensor:
    """Turn logits into log Z and the channels' means, in place.

    Args:
        work: (2, r, c) with u_ij last; or, directed, (6, r, c) with u_ij and u_ji last.
        guarded: Whether to prevent overflow. Without, it is much faster, and overflow gives inf or NaN.

    Returns:
        (1 + channels, r, c).
    """
    # log(1 + e) takes a third of the time of log1p, and only float32 needs the difference.
    narrow = work.dtype != torch.float64
    if len(work) == 2:
        log_z, t = work
        if guarded:
            log_z.copy_(torch.nn.functional.softplus(t, threshold=40))
            t.sigmoid_()
        else:
            torch.add(t.exp_(), 1, out=log_z)
            precise = t.log1p() if narrow else None
            t.div_(log_z)
            log_z.log_() if precise is None else log_z.copy_(precise)
        return work

    z, t, d, m, forth, back = work
    one: Tensor | float = 1.0
    torch.add(forth, back, out=m).add_(reciprocity)
    if guarded:
        shift = torch.maximum(torch.maximum(forth, back), m).clamp_(min=0)
        work[3:].sub_(shift)
        one = torch.exp(-shift)
    work[3:].exp_()
    torch.sub(forth, back, out=d)
    torch.add(forth.add_(back).add_(m), m, out=t)
    torch.add(forth, one, out=z)
    work[1:4].div_(z)
    if guarded:
        z.log_().add_(shift)
    elif narrow:
        torch.log1p(forth, out=z)
    else:
        z.log_()
    return work[:4]


def covariances(means: Tensor) -> Tensor:
    """The channels' covariances in the order of ``PAIRS``: (channels, ...) → (1 or 6, ...)."""
    if len(means) == 1:
        return means * (1 - means)
    t, d, m = means
    rest = 1 - t
    return torch.stack([t * rest + 2 * m, d * rest, t - 2 * m - d * d, m + m * rest, -d * m, m * (1 - m)])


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
