"""Checks for a similarity, a node effect or a dependent term of your own.

They raise ``AssertionError``, so they suit pytest.
"""

import copy
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchdyad.data.changes import entries
from torchdyad.data.graph import Graph, pair_keys
from torchdyad.messages import InputError, first_line
from torchdyad.terms.checks import is_symmetric, not_symmetric, require_effect, ring
from torchdyad.terms.effects import NodeEffect
from torchdyad.terms.similarity import Encoded, Similarity

if TYPE_CHECKING:
    from torchdyad.dependence import Dependence

__all__ = ["check_dependence", "check_effect", "check_similarity"]
M = TypeVar("M", Similarity, NodeEffect)


def check_similarity(similarity: Similarity, x: Tensor | None = None, symmetric: bool = True) -> None:
    """Check shape, symmetry, finite values, gradients, dtype, device, and any shortcuts that it overrides.

    Args:
        x: (n, d) features like those that it will meet. By default 12 × 3 normal draws, two rows being equal.
        symmetric: False for a score of ``affinity``.
    """
    module, x = _prepared(similarity, x)
    if module.sees_ties:
        module = _OnRing(module)
    with _step(module, "shape, symmetry and finite values"):
        if not is_symmetric(module, x, "similarity") and symmetric:
            raise not_symmetric(module, "similarity")
    if isinstance(module, _OnRing):
        with _step(module, "paired agreeing with compare"), torch.no_grad():
            z = module.encode(x)
            torch.testing.assert_close(module.inner.paired(z[:-1], z[1:]), module.compare(z, z).diagonal(1))
        # Graph layers need data to index with, which meta tensors lack.
        _check_module(module, x, lambda features: (features, features), on_meta=False)
        return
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


class _OnRing(Encoded):
    """An encoder that sees ties, with made-up ones."""

    needs_all_nodes = True

    def __init__(self, inner: Similarity) -> None:
        super().__init__()
        self.inner = inner

    def encode(self, x: Tensor) -> Tensor:
        return self.inner.encode_all(x, ring(len(x)))

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return self.inner.compare(a, b)


def check_effect(effect: NodeEffect, x: Tensor | None = None) -> None:
    """Check shape, finite values, gradients, dtype and device. ``x`` is as for ``check_similarity``."""
    module, x = _prepared(effect, x)
    with _step(module, "shape and finite values"):
        require_effect(module, x, "effect")
    with _step(module, "the same value for a node, whichever other nodes are there"), torch.no_grad():
        torch.testing.assert_close(module(x[:3]), module(x)[:3])
    _check_module(module, x, lambda features: (features,))


def check_dependence(term: "Dependence", network: Graph | None = None) -> None:
    """Check that each change is the difference of two statistics, and that ``reach`` and ``far`` are true.

    Args:
        network: A small one, with any attributes that the term reads. By default some random ones, directed
            and undirected.
    """
    from torchdyad.dependence.listing import pair_changes

    rng = np.random.default_rng(0)
    term = copy.deepcopy(term)
    for each in [network] if network is not None else _random_networks(rng):
        pairs = each.pairs_of(np.arange(each.n_nodes))
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
        with _step(term, "compiling"):
            compiled = pair_changes(each, term._compiled(each), pairs)
            listed = term._changes(each)
        keys = pair_keys(each.ties, each.n_nodes)
        tied = np.isin(pair_keys(pairs, each.n_nodes), keys)
        for k in np.lexsort((rng.random(len(pairs)), tied))[
            np.r_[:12, -12:0].clip(-len(pairs), len(pairs) - 1)
        ]:
            (i, j) = pairs[k]
            rest = each.ties[keys != pair_keys(pairs[k : k + 1], each.n_nodes)]
            outcomes = [[], [(i, j)], [(j, i)], [(i, j), (j, i)]][: 4 if each.directed else 2]
            values = [
                term.statistic(replace(each, ties=np.array([*rest, *ties], int).reshape(-1, 2)))
                for ties in outcomes
            ]
            right = [
                values[after] - values[before]
                for before, after in ((0, 1), (0, 2), (1, 3))[: len(values) - 1]
            ]
            with _step(term, f"the change of the pair {i}, {j} in {each.size}, against the statistic"):
                if not np.allclose(compiled[k, : len(right)], right):
                    raise TypeError(f"it is {compiled[k, : len(right)]}, and the statistic moves by {right}")
        returned = listed.nodes[2, pairs].sum(1) + entries(listed.mutual, pairs)
        back = listed.of_ties(pairs[:, ::-1])
        promised = np.stack([listed.of_ties(pairs), back, back + returned][: 1 + 2 * each.directed], 1)
        with _step(term, f"reach and far, in {each.size}"):
            if not np.allclose(promised, compiled[:, : promised.shape[1]]):
                raise TypeError("beyond its reach, the change is not what far says")


def _random_networks(rng: np.random.Generator) -> Iterator[Graph]:
    for directed, (n, density) in itertools.product((False, True), ((9, 0.4), (24, 0.06))):
        marks = (rng.random((n, n)) < density) & ~np.eye(n, dtype=bool)
        marks |= marks.T & (rng.random((n, n)) < 0.4)
        yield Graph(
            pd.DataFrame(index=range(n)), np.argwhere(marks if directed else np.triu(marks)), directed
        )


def _prepared(module: M, x: Tensor | None) -> tuple[M, Tensor]:
    if x is None:
        x = torch.randn(12, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        x[-1] = x[0]
    module = copy.deepcopy(module)
    x = torch.as_tensor(x).double()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        module.prepare(x)
    return module.double().eval(), x


def _check_module(
    module: torch.nn.Module, x: Tensor, inputs: Callable[[Tensor], tuple[Tensor, ...]], on_meta: bool = True
) -> None:
    weights = {name: weight for name, weight in module.named_parameters() if weight.requires_grad}

    def values(*given: Tensor) -> Tensor:
        return torch.func.functional_call(module, dict(zip(weights, given, strict=True)), inputs(x))

    if weights:
        with _step(module, "gradients"):
            torch.autograd.gradcheck(values, tuple(weights.values()), fast_mode=True)
    for dtype in (torch.float64, torch.float32):
        with _step(module, f"the dtype {dtype}"):
            returned = copy.deepcopy(module).to(dtype)(*inputs(x.to(dtype))).dtype
            if returned != dtype:
                raise TypeError(f"it returns {returned}")
    if not on_meta:
        return
    # Meta tensors hold no data, but refuse to mix with those of the CPU as a GPU's do.
    with _step(module, "another device"):
        device = copy.deepcopy(module).to("meta")(*inputs(x.to("meta"))).device
        if device.type != "meta":
            raise TypeError(f"it returns a tensor on {device}")


@contextmanager
def _step(module: object, what: str) -> Iterator[None]:
    try:
        yield
    except (AssertionError, InputError, RuntimeError, TypeError, IndexError) as error:
        kind = type(module.inner if isinstance(module, _OnRing) else module)
        raise AssertionError(f"{kind.__name__} fails the check of {what}: {first_line(error)}.") from error
