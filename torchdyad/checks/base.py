"""The interface of a check."""

from dataclasses import dataclass, field
from typing import Any

from torchdyad.fitting import cost
from torchdyad.model.effects.base import Effect
from torchdyad.options import FitOptions
from torchdyad.results.estimates import Estimates


@dataclass(frozen=True)
class Widening:
    """How a wider model differs: in some options of ``fit``, and by any effects that no option names."""

    options: dict[str, Any] = field(default_factory=dict)
    effects: tuple[Effect, ...] = ()


class Check:
    """One thing that a model may lack, and the wider model that allows for it.

    It keeps nothing between calls.

    A subclass needs a ``name``, ``symptom``, ``is_called_for`` and ``wider``. The review makes the checks in
    turn. Each gets the model that the earlier ones have led to, as ``fit``, and judges the network against
    that model's own draws, or their exact moments.

    Attributes:
        name: The option that the wider model sets, or another short word for it.
    """

    name: str

    def applies(self, fit: Estimates) -> bool:
        """Whether the model lacks this, and could have it."""
        return True

    def is_called_for(self, fit: Estimates) -> bool:
        """Whether the data show the symptom. This should be quick."""
        raise NotImplementedError

    def can_be_forced(self, fit: Estimates) -> bool:
        """Whether to make it without the symptom, when all checks are asked for."""
        return True

    def symptom(self, fit: Estimates) -> str:
        """What a reader is told if the data call for the check and it is not made."""
        raise NotImplementedError

    def seconds(self, fit: Estimates, options: FitOptions) -> float:
        """About how long the path of the wider model takes, which has these ``options``."""
        seconds = cost.seconds(fit.problem.ties, options.mixed, options.partners)
        seconds *= 1 + options.block_effects
        if options.closure is not False:
            seconds += cost.closure_seconds(fit.problem.ties, len(fit.names), options.mixed)
        return seconds * (1 + options.folds) if options.cross_validates else seconds

    def is_confirmed(self, fit: Estimates) -> bool:
        """A costlier test than ``is_called_for``, which is made only once there is time for the check."""
        return True

    def wider(self, fit: Estimates) -> Widening:
        raise NotImplementedError

    def improves(self, fit: Estimates, wider: Estimates) -> bool:
        """Whether the wider model is to replace the other, once it is fitted."""
        return True

    def sentence(self, wider: Estimates) -> str:
        """What a methods paragraph says of the check, once it is made."""
        return f"We repeated the analysis with {wider.specification.describe()}."
