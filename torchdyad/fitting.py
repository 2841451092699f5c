"""``fit``: from a network to a result."""

from typing import Any, cast

from torchdyad.estimation.search import Rules, refined
from torchdyad.estimation.stages import fit_path
from torchdyad.inference.choice import choose
from torchdyad.messages import InputError, announce
from torchdyad.network import Network
from torchdyad.options import FitOptions, from_keywords, keywords
from torchdyad.plugins import describe
from torchdyad.results import Fit
from torchdyad.training.runner import quietly


def fit(network: Network, **options: Any) -> Fit:
    """Fit the dyad model by adaptive lasso, and choose λ.

    Args:
        network: From ``read_network``.
        **options: The fields of ``torchdyad.options.FitOptions``. With none, every attribute is a
            candidate for homophily, sender and receiver effects, and BIC chooses among them.

    Example:
        >>> result = fit(network, homophily=["age", "office"], sender=[], receiver=[], criterion="nbic")
        >>> print(result.summary())
    """
    settings = from_keywords(FitOptions, options)
    if not isinstance(network, Network):
        raise InputError(
            f"fit takes a Network, not a {type(network).__name__}. Pass it through read_network first."
        )
    with quietly():
        problem, path = fit_path(network, settings)
        rules = Rules.of(settings)
        path = refined(problem, path, path.criterion, rules)
        choice = choose(problem, path, path.criterion, settings.refit, settings.cov_type, rules.penalty)
    result = Fit(problem.model, cast(Network, problem.network), describe(keywords(settings)), path, choice)
    result._rules = rules
    announce(result.notices[len(network.notices) :])
    return result
