"""The base class of similarities, and the fixed ones."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdyad.messages import InputError
from torchdyad.terms.encoders import takes_ties

# With more levels than this, comparing codes costs less than a product of indicators.
_MOST_FACTORED_LEVELS = 12


class Factors(NamedTuple):
    """A low-rank form: w(i, j) = constant + node · Σ_f (v_if + v_jf) + pair · Σ_f v_if v_jf."""

    v: Tensor
    pair: float = 1.0
    node: float = 0.0
    constant: float = 0.0


class Similarity(nn.Module):
    """A symmetric function of two nodes' features. A subclass needs only ``forward``.

    One with parameters that require gradients is learned from the network. One whose ``encode`` has a second
    argument, ``edge_index``, gets all nodes in order, and (2, m) ties as PyTorch Geometric's layers take
    them. Those are never the ties that it is scoring.

    Attributes:
        takes_sparse: Whether tags reach it as ``SparseRows``. It must then see the ties.
        needs_all_nodes: Whether a node's encoding depends on other nodes. It is found out before the fit.

    Example:
        >>> class Within(Similarity):
        ...     def forward(self, a, b):
        ...         return (torch.cdist(a, b) <= 2).to(a.dtype)
    """

    takes_sparse = False
    needs_all_nodes = False

    @property
    def sees_ties(self) -> bool:
        """Whether ``encode`` takes ties."""
        return takes_ties(self.encode)

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        """Every row of ``a`` against every row of ``b``: (r, d), (c, d) → (r, c).

        After an ``encode`` that sees the ties, it is by default the cosine.
        """
        if not self.sees_ties:
            raise NotImplementedError(f"{type(self).__name__} must implement forward(a, b).")
        return nn.functional.normalize(a, dim=1) @ nn.functional.normalize(b, dim=1).T

    def prepare(self, x: Tensor) -> None:
        """Look at all nodes' features (n, d), once, before the fit: to set a scale, or to size a layer."""

    def encode(self, x: Tensor) -> Tensor:
        """Work that is done once a node, (n, d) → (n, e). ``compare`` gets the result."""
        return x

    def encode_all(self, x: Any, edge_index: Tensor) -> Tensor:
        """``encode`` on all nodes, with these ties if it takes any."""
        encode: Any = self.encode
        return encode(x, edge_index) if self.sees_ties else encode(x)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        """``forward`` on encoded nodes. Override it together with ``encode``."""
        return self(a, b)

    def paired(self, a: Tensor, b: Tensor) -> Tensor:
        """``compare`` row by row: (m, e), (m, e) → (m,)."""
        if type(self).forward is Similarity.forward and type(self).compare is Similarity.compare:
            return nn.functional.cosine_similarity(a, b, eps=1e-12)
        blocks = zip(a.split(64), b.split(64), strict=True)
        return torch.cat([self.compare(left, right).diagonal().clone() for left, right in blocks])

    def factors(self, z: Tensor) -> Factors | None:
        """The low-rank form on all encoded nodes (n, e), if there is one. It makes fits faster."""
        return None

    def spread(self, x: Tensor) -> float:
        """A typical difference between two values of w."""
        return 1.0

    def bounds(self, z: Tensor) -> tuple[float, float] | None:
        """The least and the greatest w among all encoded nodes, if known. They make large draws quick."""
        return None


class _Bounded(Similarity):
    """One that lies between ``_least`` and 1, unless a subclass compares in its own way."""

    _least = 0.0

    def bounds(self, z: Tensor) -> tuple[float, float] | None:
        ours = all(getattr(type(self), name).__module__ == __name__ for name in ("forward", "compare"))
        return (self._least, 1.0) if ours else None


class Encoded(Similarity):
    """A similarity that is defined by ``encode`` and ``compare``."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return self.compare(self.encode(a), self.encode(b))


class GaussianKernel(Encoded, _Bounded):
    """exp(−‖z_i − z_j‖²) of an encoding z: symmetric, and between 0 and 1."""

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        if a.shape[1] == 1:
            gap = a - b.T
            return torch.addcmul(gap.new_zeros(()), gap, gap, value=-1).exp_()
        norms = a.square().sum(1, keepdim=True) + b.square().sum(1)
        return torch.addmm(norms, a, b.T, beta=-1, alpha=2).clamp(max=0).exp_()

    def paired(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.exp(-(a - b).square().sum(1))


class Gaussian(GaussianKernel):
    """exp(−‖v_i − v_j‖² / s²).

    Args:
        bandwidth: s, in the columns' unit. By default each column is divided by its sample SD,
            and s² is the number of columns.
    """

    centre: Tensor
    scale: Tensor

    def __init__(self, bandwidth: float | None = None) -> None:
        super().__init__()
        if bandwidth is not None and not 0 < bandwidth < float("inf"):
            raise InputError(f"The bandwidth of a Gaussian must be a positive number, not {bandwidth}.")
        self.bandwidth = bandwidth
        self.register_buffer("centre", torch.tensor(0.0, dtype=torch.float64))
        self.register_buffer("scale", torch.tensor(bandwidth or 1.0, dtype=torch.float64))

    def prepare(self, x: Tensor) -> None:
        self.centre = x.mean(0)
        if self.bandwidth is None:
            self.scale = torch.where(x.std(0) > 0, x.std(0), 1.0) * x.shape[1] ** 0.5

    def encode(self, x: Tensor) -> Tensor:
        return (x - self.centre) / self.scale


class Match(_Bounded):
    """1 if the two nodes are equal in every column, else 0."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        same = a[:, :1] == b[:, 0]
        for k in range(1, a.shape[1]):
            same &= a[:, k, None] == b[:, k]
        return same.to(a.dtype)

    def paired(self, a: Tensor, b: Tensor) -> Tensor:
        return (a == b).all(1).to(a.dtype)

    def factors(self, z: Tensor) -> Factors | None:
        if z.shape[1] > 1:
            return None
        high = z == z.max()
        if (high | (z == z.min())).all():
            rarer = high if 2 * high.sum() <= len(z) else ~high
            return Factors(rarer.to(z.dtype), pair=2.0, node=-1.0, constant=1.0)
        levels = z.unique()
        if len(levels) <= _MOST_FACTORED_LEVELS:
            return Factors((z == levels).to(z.dtype))
        return None


class MatchLevel(Similarity):
    """One term for each level or tag: 1 if both nodes have it, else 0."""

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b.T

    def factors(self, z: Tensor) -> Factors:
        return Factors(z)


class AbsoluteDifference(Similarity):
    """(Σ |v_i − v_j|)^power, in the columns' unit.

    It is a distance, so homophily shows as a negative effect.
    """

    def __init__(self, power: float = 1.0) -> None:
        super().__init__()
        self.power = power

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        gaps = (a - b.T).abs() if a.shape[1] == 1 else torch.cdist(a, b, p=1)
        return gaps if self.power == 1 else gaps**self.power

    def paired(self, a: Tensor, b: Tensor) -> Tensor:
        return (a - b).abs().sum(1) ** self.power

    def spread(self, x: Tensor) -> float:
        return (2 * float(x.std(0).sum())) ** self.power or 1.0

    def bounds(self, z: Tensor) -> tuple[float, float]:
        return 0.0, float((z.amax(0) - z.amin(0)).sum()) ** self.power


class Gap(_Bounded):
    """1 if the absolute difference is ``size``, else 0."""

    def __init__(self, size: float = 1.0) -> None:
        super().__init__()
        self.size = size

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        return (((a[:, :1] - b[:, 0]).abs() - self.size).abs() <= 1e-9 * self.size).to(a.dtype)


class Signed(Similarity):
    """A power of sign · (v_i − v_j), of all differences or of one sign. It alone is not symmetric."""

    def __init__(self, power: float = 1.0, sign: int = 1, action: str = "identity") -> None:
        super().__init__()
        self.power = power
        self.sign = sign
        self.action = action

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        gaps = self.sign * (a - b.T)
        gaps = {"posonly": gaps.relu, "negonly": lambda: gaps.clamp(max=0), "abs": gaps.abs}.get(
            self.action, gaps.clone
        )()
        return gaps**self.power if self.power else gaps.sign()

    def spread(self, x: Tensor) -> float:
        return (2 * float(x.std())) ** self.power or 1.0


class Cosine(Encoded, _Bounded):
    """The cosine of the angle between the two vectors; 0 if either is zero."""

    _least = -1.0

    def encode(self, x: Tensor) -> Tensor:
        return nn.functional.normalize(x, dim=1, eps=torch.finfo(x.dtype).tiny)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        return a @ b.T

    def paired(self, a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(1)


class Jaccard(Encoded, _Bounded):
    """The tags that both nodes have, as a share of the tags that either has; 0 if neither has any."""

    def encode(self, x: Tensor) -> Tensor:
        return (x != 0).to(x.dtype)

    def compare(self, a: Tensor, b: Tensor) -> Tensor:
        both = a @ b.T
        return both / (a.sum(1, keepdim=True) + b.sum(1) - both).clamp(min=1)
