"""What a similarity or a node effect must satisfy for its term to mean anything."""

import torch
from torch import Tensor

from torchdyad.messages import InputError, first_line
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.similarity import Similarity


@torch.no_grad()
def require_similarity(similarity: Similarity, x: Tensor, name: str) -> None:
    """Refuse a similarity that is misshapen, not finite or not symmetric on a sample of ``x``."""
    who = f"{name}: {type(similarity).__name__}"
    sample = x[:: max(1, len(x) // 200)]
    try:
        a = similarity.encode(sample)
        b = a[: max(1, len(a) - 1)]
        forth, back = similarity.compare(a, b), similarity.compare(b, a)
    except (RuntimeError, IndexError, TypeError, AttributeError) as error:
        raise InputError(
            f"{who} fails on features of shape {tuple(sample.shape)}: {first_line(error)}."
        ) from error
    if not isinstance(forth, Tensor) or forth.shape != (len(a), len(b)):
        got = tuple(forth.shape) if isinstance(forth, Tensor) else type(forth).__name__
        raise InputError(f"{who} must give a tensor of shape (r, c) = {(len(a), len(b))}, not {got}.")
    forth, back = forth.to(x.dtype), back.to(x.dtype)
    if not forth.isfinite().all():
        raise InputError(f"{who} gives NaN or infinite values. It must be finite for every pair of nodes.")
    if not torch.allclose(forth, back.T, rtol=1e-5, atol=1e-6 * float(forth.abs().max())):
        raise InputError(f"{who} is not symmetric. Make w(a, b) equal w(b, a), or use a dyadic covariate.")


@torch.no_grad()
def require_effect(effect: NodeEffect, x: Tensor, name: str) -> Tensor:
    """The effect's values on ``x``, unless they have the wrong shape or are not finite."""
    who = f"{name}: {type(effect).__name__}"
    values = effect(x)
    if values.shape != (len(x),):
        raise InputError(
            f"{who} must give one number a node, not the shape {tuple(values.shape)}. "
            "For several columns, use 'norm' or a function that combines them."
        )
    if not values.isfinite().all():
        raise InputError(f"{who} gives NaN or infinite values. It must be finite for every node.")
    return values
