"""Which node attributes shape who ties to whom in a network, and by how much.

Names are imported on first use, so that the command line answers before torch has loaded.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchdyad.messages import InputError, Notice

if TYPE_CHECKING:
    from torchdyad import dependence, effects, model, optim, plots, similarity, terms, testing, training
    from torchdyad.fitting import fit
    from torchdyad.network import Network, read_network
    from torchdyad.noise import noise_test
    from torchdyad.results import Fit, compare, load
    from torchdyad.simulation import simulate
    from torchdyad.sufficient import statistics

__version__ = "0.3.0"

__all__ = [
    "Fit",
    "InputError",
    "Network",
    "Notice",
    "compare",
    "dependence",
    "effects",
    "fit",
    "load",
    "model",
    "noise_test",
    "optim",
    "plots",
    "read_network",
    "similarity",
    "simulate",
    "statistics",
    "terms",
    "testing",
    "training",
]

_HOMES = {
    "Fit": "results",
    "Network": "network",
    "compare": "results",
    "fit": "fitting",
    "load": "results",
    "noise_test": "noise",
    "read_network": "network",
    "simulate": "simulation",
    "statistics": "sufficient",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchdyad' has no attribute '{name}'")
    module = importlib.import_module(f"torchdyad.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
