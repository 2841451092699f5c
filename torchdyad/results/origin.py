"""What it takes to estimate a fit again: held from its run, or rebuilt from its plain settings."""

import json
import re
from dataclasses import dataclass
from typing import Any

import torch

from torchdyad.estimators.base import Estimator
from torchdyad.estimators.registry import ESTIMATORS
from torchdyad.fitting.problem import Problem
from torchdyad.model.effects.base import Effect
from torchdyad.optim.penalty import PENALTIES
from torchdyad.options import ROLES, FitOptions, keywords
from torchdyad.selection.search import Rules
from torchdyad.support.plugins import class_path, describe

CPU = torch.device("cpu")
ONE_PROCESS: dict[str, Any] = {
    "checkpoint": None,
    "resume": False,
    "accelerator": "cpu",
    "devices": 1,
    "num_nodes": 1,
    "strategy": "auto",
}
"""The settings of a further fit that is made on this machine's CPU, and leaves nothing on the disk."""
OWN_TERMS = "own_terms"
"""The setting of a fit whose terms were given to it, and not built from its options."""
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
    "n_lambdas",
    "power",
    "weights",
    "unpenalized",
    "lambdas",
    "focus",
    "varying",
)


@dataclass(frozen=True, kw_only=True)
class Origin:
    """The objects that made a fit. None of them is saved.

    Attributes:
        options: Its options. None if a saved fit's name code that is not ours.
        rules: Its criterion and its penalty. None if a saved fit's penalty is not ours.
        effects: The model's effects beyond those that the options ask for.
        estimators: Those that were asked.
        problem: The problem of the run, if it can serve again.
        device: Where it ran, and so where it predicts.
    """

    options: FitOptions | None
    rules: Rules | None
    effects: tuple[Effect, ...] = ()
    estimators: tuple[Estimator, ...] = ESTIMATORS
    problem: Problem | None = None
    device: torch.device = CPU

    @classmethod
    def of_settings(cls, settings: dict[str, Any], effects: tuple[Effect, ...] = ()) -> "Origin":
        """Nothing that the settings name is imported."""
        return cls(options=_own_options(settings), rules=_own_rules(settings), effects=effects)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out the problem's caches, and options that may hold a user's lambda."""
        return vars(self) | {
            "problem": None,
            "device": CPU,
            "options": self.options and _own_options(describe(keywords(self.options))),
        }


def unwatched() -> dict[str, Any]:
    """The settings of a fit that none of the user's callbacks and loggers follow."""
    return {"callbacks": [], "learn_callbacks": [], "logger": None, "trainer": {}}


def lasting_options(given: dict[str, Any]) -> FitOptions:
    """Of the settings that a fit keeps, the options that further sums and refits need."""
    return FitOptions(**{name: given[name] for name in _LASTING if name in given})


def _own_options(given: dict[str, Any]) -> FitOptions | None:
    """The options that these settings describe, or None if they name code that is not ours."""
    if given.get(OWN_TERMS):
        return None
    settings: dict[str, Any] = given | unwatched()
    paths = re.findall(r'"class_path": "([^"]*)"', json.dumps(settings))
    specs = [given["criterion"], given["penalty"], given.get("learn_optimizer"), given.get("learn_scheduler")]
    roles = (*ROLES, "affinity")
    specs += [spec for role in roles if isinstance(given.get(role), dict) for spec in given[role].values()]
    paths += [spec for spec in specs if isinstance(spec, str) and "." in spec]
    if not all(
        re.fullmatch(r"torchdyad\.(similarity|effects|optim(\.penalty)?)\.[A-Z]\w+", path) for path in paths
    ):
        return None
    return FitOptions(**settings)


def _own_rules(given: dict[str, Any]) -> Rules | None:
    """The rules with the penalty that these settings name, or None if that is not ours."""
    saved = given["penalty"]
    name = saved if isinstance(saved, str) else saved["class_path"]
    kinds = [
        kind
        for key, kind in PENALTIES.items()
        if name.lower() == key or name in (class_path(kind), f"torchdyad.optim.{kind.__name__}")
    ]
    return Rules(None, kinds[0]()) if kinds else None
