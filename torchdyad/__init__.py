"""Which node attributes shape who ties to whom in a network, and by how much.

Names are imported on first use, so that the command line answers before torch has loaded.
"""

import importlib
from typing import TYPE_CHECKING, Any

from torchdyad.messages import InputError, Notice

if TYPE_CHECKING:
    from torchdyad import dependence, effects, model, optim, plots, similarity, terms, testing, training
    from torchdyad.api.fitting import fit
    from torchdyad.api.noise import noise_test
    from torchdyad.api.own_loop import as_fit
    from torchdyad.api.result import Fit, compare, load
    from torchdyad.api.simulation import simulate
    from torchdyad.api.sufficient import statistics
    from torchdyad.cli.sweep import sweep
    from torchdyad.network import Network, read_network

__version__ = "0.4.0"

__all__ = [
    "Fit",
    "InputError",
    "Network",
    "Notice",
    "as_fit",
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
    "sweep",
    "terms",
    "testing",
    "training",
]

_HOMES = {
    "Fit": "api.result",
    "Network": "network",
    "as_fit": "api.own_loop",
    "compare": "api.result",
    "fit": "api.fitting",
    "load": "api.result",
    "noise_test": "api.noise",
    "read_network": "network",
    "simulate": "api.simulation",
    "statistics": "api.sufficient",
    "sweep": "cli.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchdyad' has no attribute '{name}'")
    module = importlib.import_module(f"torchdyad.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
