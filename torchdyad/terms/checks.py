"""What a similarity or a node effect must satisfy for its term to mean anything."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torchdyad.messages import InputError, first_line
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.similarity import Similarity
from torchdyad.terms.sparse_rows import Inputs

_SAMPLE = 200
_FAULTS = (RuntimeError, IndexError, TypeError, AttributeError, ValueError)


def ring(n: int) -> Tensor:
    """(2, 2n) made-up ties for trying out an encoder: from each node to the next, and back."""
    nodes = torch.arange(n)
    forth = torch.stack([nodes, nodes.roll(1)])
    return torch.cat([forth, forth.flip(0)], 1)


@torch.no_grad()
def mixes_nodes(similarity: Similarity, x: Inputs) -> bool:
    """Whether a node's encoding depends on which other nodes are encoded with it."""
    if similarity.sees_ties:
        return True
    assert isinstance(x, Tensor)
    sample = _sample(x)
    try:
        together = similarity.encode(sample)[::2]
        apart = similarity.encode(sample[::2])
        return not torch.allclose(together, apart, rtol=1e-4, atol=1e-6, equal_nan=True)
    except _FAULTS:
        return True


@torch.no_grad()
def is_symmetric(similarity: Similarity, x: Inputs, name: str) -> bool:
    """Whether w(a, b) equals w(b, a) on a sample of ``x``. Refuses one that is misshapen or not finite."""
    who = f"{name}: {type(similarity).__name__}"
    with _blaming(who, x):
        if similarity.needs_all_nodes:
            a = _sample(similarity.encode_all(x, ring(len(x))))
        else:
            a = similarity.encode(_sample(x))
        b = a[: max(1, len(a) - 1)]
        forth = similarity.compare(a, b)
        back = similarity.compare(b, a)
    if not isinstance(forth, Tensor) or forth.shape != (len(a), len(b)):
        got = tuple(forth.shape) if isinstance(forth, Tensor) else type(forth).__name__
        raise InputError(f"{who} must give a tensor of shape (r, c) = {(len(a), len(b))}, not {got}.")
    forth = forth.double()
    back = back.double()
    if not forth.isfinite().all():
        raise InputError(f"{who} gives NaN or infinite values. It must be finite for every pair of nodes.")
    return torch.allclose(forth, back.T, rtol=1e-5, atol=1e-6 * float(forth.abs().max()))


def not_symmetric(similarity: Similarity, name: str) -> InputError:
    return InputError(
        f"{name}: {type(similarity).__name__} is not symmetric. Make w(a, b) equal w(b, a); or, if ties "
        "have a direction, name it in `affinity`."
    )


def _sample(x: Inputs) -> Tensor:
    assert isinstance(x, Tensor)
    return x[:: max(1, len(x) // _SAMPLE)]


@contextlib.contextmanager
def _blaming(who: str, x: Inputs) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _FAULTS as error:
        raise InputError(
            f"{who} fails on features of shape {tuple(x.shape)}: {first_line(error)}."
        ) from error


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
