"""From the plain settings that a fit keeps, back to options. Nothing that they name is imported."""

import json
import re
from typing import Any

from torchdyad.optim.penalty import PENALTIES
from torchdyad.options import ROLES, FitOptions
from torchdyad.selection.search import Rules
from torchdyad.support.plugins import class_path

# The settings that still matter once the path is there. All are plain numbers or words.
_LASTING = (
    "seed",
    "holdout",
    "learn_share",
    "solver",
    "minibatches",
    "tol",
    "max_iter",
    "tile_size",
    "merge",
    "progress",
    "random_effects",
    "block_effects",
    "latent",
    "family",
    "refine",
    "partners",
    "estimate",
    "mc_tolerance",
)


def lasting_options(given: dict[str, Any]) -> FitOptions:
    """Enough for further sums and refits."""
    return FitOptions(**{name: given[name] for name in _LASTING})


def all_options(given: dict[str, Any]) -> FitOptions | None:
    """None if they name code that is not ours."""
    settings: dict[str, Any] = given | {"callbacks": [], "logger": None, "trainer": {}}
    paths = re.findall(r'"class_path": "([^"]*)"', json.dumps(settings))
    specs = [given["criterion"], given["penalty"]]
    specs += [spec for role in ROLES if isinstance(given[role], dict) for spec in given[role].values()]
    paths += [spec for spec in specs if isinstance(spec, str) and "." in spec]
    if not all(
        re.fullmatch(r"torchdyad\.(similarity|effects|optim(\.penalty)?)\.[A-Z]\w+", path) for path in paths
    ):
        return None
    return FitOptions(**settings)


def rules_of(given: dict[str, Any]) -> Rules | None:
    """None unless the penalty is ours."""
    saved = given["penalty"]
    name = saved if isinstance(saved, str) else saved["class_path"]
    kinds = [
        kind
        for key, kind in PENALTIES.items()
        if name.lower() == key or name in (class_path(kind), f"torchdyad.optim.{kind.__name__}")
    ]
    return Rules(None, kinds[0]()) if kinds else None
