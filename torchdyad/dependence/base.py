"""The interface of a term that depends on other ties."""

from typing import Any

import numpy as np

from torchdyad.data.changes import Changes
from torchdyad.data.graph import Graph
from torchdyad.dependence.compiler import CompiledChange, Inputs, Ties
from torchdyad.dependence.listing import changes_of
from torchdyad.messages import InputError


class Dependence:
    """A statistic of several ties at once. A subclass needs only ``statistic`` and ``change``.

    ``torchdyad.testing.check_dependence`` holds the two, and any shortcuts, to each other.

    Attributes:
        name: That of its term. By default the class's, in lower case.
        reach: For a pair more steps apart than this, with ties followed either way, the change is what
            ``far`` says. None makes no promise, and then every dyad is visited.
        bounded: Whether the statistic grows no faster than the number of pairs, however dense the network.
    """

    reach: int | None = None
    bounded = False

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    def statistic(self, network: Graph) -> float:
        """Its value on a network, whose ``adjacency()`` is a SciPy matrix."""
        raise NotImplementedError(f"{type(self).__name__} must implement statistic(network).")

    @staticmethod
    def change(ties: Ties, inputs: Inputs, i: int, j: int) -> float:
        """How much the tie i → j, which is absent, would add. Numba compiles this.

        Args:
            ties: The network, for ``has``, ``degree``, ``neighbours`` and ``shared``.
            inputs: What ``inputs`` returned. It can only be indexed, and nothing checks its bounds.
        """
        raise NotImplementedError

    def inputs(self, network: Graph) -> np.ndarray:
        """Numbers for ``change``, such as a parameter or an attribute of each node. They ignore the ties."""
        return np.zeros(1)

    def far(self, network: Graph) -> np.ndarray:
        """(3, n): beyond ``reach`` the change is [0, i] + [1, j], plus [2, i] + [2, j] if j → i is there."""
        return np.zeros((3, network.n_nodes))

    def _compiled(self, network: Graph) -> CompiledChange:
        """Its ``change`` as machine code, with its inputs for this network."""
        name = type(self).__name__
        if type(self).change is Dependence.change:
            raise InputError(f"{name} must implement the static method change(ties, inputs, i, j).")
        inputs = np.asarray(self.inputs(network), float)
        try:
            return CompiledChange(name, type(self).change, inputs)
        except Exception as error:  # Numba's errors share no base class
            cause = " ".join(str(error).split("\n\n")[0].split())[:300]
            raise InputError(
                f"Numba cannot compile {name}.change ({cause}). It must be a static method "
                "of (ties, inputs, i, j) that uses only numbers, loops and torchdyad.dependence's functions."
            ) from error

    def _changes(self, network: Graph) -> Changes:
        """Those of every dyad, given all the others. The last network's are kept."""
        change = self._compiled(network)
        key = network.ties, network.nodes, change.code
        known = self.__dict__.get("_known")
        if known is None or any(old is not new for old, new in zip(known[0], key, strict=True)):
            changes = changes_of(network, self.name, change, self.reach, self.far(network))
            known = self.__dict__["_known"] = key, changes
        return known[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_known": None}
