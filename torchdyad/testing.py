"""Checks for a similarity or a node effect of your own.

They raise ``AssertionError``, so they suit pytest.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from torchdyad.messages import InputError, first_line
from torchdyad.terms.checks import require_effect, require_similarity
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.similarity import Similarity

__all__ = ["check_effect", "check_similarity"]
M = TypeVar("M", Similarity, NodeEffect)


def check_similarity(similarity: Similarity, x: Tensor | None = None) -> None:
    """Check shape, symmetry, finite values, gradients, dtype, device, and any shortcuts that it overrides.

    Args:
        x: (n, d) features like those that it will meet. By default 12 × 3 normal draws, two rows being equal.
    """
    module, x = _prepared(similarity, x)
    with _step(module, "shape, symmetry and finite values"):
        require_similarity(module, x, "similarity")
    with _step(module, "the same value for a pair, whichever other nodes are in the tile"), torch.no_grad():
        whole = module(x, x)
        torch.testing.assert_close(module(x[:3], x[2:]), whole[:3, 2:])
        torch.testing.assert_close(module(x[:1], x[1:2]), whole[:1, 1:2])
    with _step(module, "encode, compare, paired and factors agreeing with forward"), torch.no_grad():
        z = module.encode(x)
        torch.testing.assert_close(module.compare(z, z), whole)
        torch.testing.assert_close(module.paired(z[:-1], z[1:]), whole.diagonal(1))
        if form := module.factors(z):
            own = form.v.sum(1)
            torch.testing.assert_close(
                form.constant + form.node * (own[:, None] + own) + form.pair * form.v @ form.v.T, whole
            )
    _check_module(module, x, lambda features: (features, features))


def check_effect(effect: NodeEffect, x: Tensor | None = None) -> None:
    """Check shape, finite values, gradients, dtype and device. ``x`` is as for ``check_similarity``."""
    module, x = _prepared(effect, x)
    with _step(module, "shape and finite values"):
        require_effect(module, x, "effect")
    with _step(module, "the same value for a node, whichever other nodes are there"), torch.no_grad():
        torch.testing.assert_close(module(x[:3]), module(x)[:3])
    _check_module(module, x, lambda features: (features,))


def _prepared(module: M, x: Tensor | None) -> tuple[M, Tensor]:
    if x is None:
        x = torch.randn(12, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        x[-1] = x[0]
    module, x = copy.deepcopy(module), torch.as_tensor(x).double()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        module.prepare(x)
    return module.double().eval(), x


def _check_module(module: torch.nn.Module, x: Tensor, inputs: Callable[[Tensor], tuple[Tensor, ...]]) -> None:
    weights = {name: weight for name, weight in module.named_parameters() if weight.requires_grad}

    def values(*given: Tensor) -> Tensor:
        return torch.func.functional_call(module, dict(zip(weights, given, strict=True)), inputs(x))

    if weights:
        with _step(module, "gradients"):
            torch.autograd.gradcheck(values, tuple(weights.values()), fast_mode=True)
    for dtype in (torch.float64, torch.float32):
        with _step(module, f"the dtype {dtype}"):
            found = copy.deepcopy(module).to(dtype)(*inputs(x.to(dtype))).dtype
            if found != dtype:
                raise TypeError(f"it returns {found}")
    # Meta tensors hold no data, but refuse to mix with those of the CPU as a GPU's do.
    with _step(module, "another device"):
        device = copy.deepcopy(module).to("meta")(*inputs(x.to("meta"))).device
        if device.type != "meta":
            raise TypeError(f"it returns a tensor on {device}")


@contextmanager
def _step(module: torch.nn.Module, what: str) -> Iterator[None]:
    try:
        yield
    except (AssertionError, InputError, RuntimeError, TypeError, IndexError) as error:
        raise AssertionError(
            f"{type(module).__name__} fails the check of {what}: {first_line(error)}."
        ) from error
