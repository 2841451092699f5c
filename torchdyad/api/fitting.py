"""``fit``: from a network to a result."""

import math
from typing import Any

from torchdyad.api.result import Fit
from torchdyad.api.withholding import withheld
from torchdyad.messages import InputError, announce
from torchdyad.network import Network
from torchdyad.options import FitOptions, from_keywords
from torchdyad.results.running import Outcome, run_fit
from torchdyad.support.signatures import fitting_with


@fitting_with(FitOptions)
def fit(network: Network, **options: Any) -> Fit:
    """Fit the dyad model by adaptive lasso, and choose λ.

    With no options, every attribute is a candidate for homophily, sender and receiver effects, and BIC
    chooses.

    Args:
        network: From ``read_network``.
        **options: The fields of ``FitOptions``.

    Example:
        >>> result = fit(network, homophily=["age", "office"], sender=[], receiver=[], criterion="nbic")
        >>> print(result.summary())
    """
    settings = from_keywords(FitOptions, options)
    if not isinstance(network, Network):
        raise InputError(
            f"fit takes a Network, not a {type(network).__name__}. Pass it through read_network first."
        )
    shown, settings = withheld(network, settings)
    result = Fit.of(run_fit(shown, settings, scores=_final_scores))
    announce(notice for notice in result.notices if notice not in network.notices)
    return result


def _final_scores(outcome: Outcome) -> dict[str, float]:
    """What loggers are told of the result."""
    result = Fit.of(outcome)
    scores = {"final/terms": len(result.selected), "final/lambda": result.lam, "final/loglik": result.llf}
    scores |= {f"held_out/{name}": value for name, value in (result.held_out or {}).items()}
    return {name: float(value) for name, value in scores.items() if not math.isnan(value)}
