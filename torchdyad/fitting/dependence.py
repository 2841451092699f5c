"""What a fit must know, before it starts, of ties that depend on each other."""

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.messages import InputError, count
from torchdyad.options import FitOptions
from torchdyad.terms import Terms

_LARGEST_CAP = 20


def obstacle_to_mcmc(options: FitOptions, learned: bool, cov_type: str, fixed: bool) -> str:
    """Why these options rule out the MLE by MCMC, if they do."""
    if options.mixed:
        return "MCMC does not integrate over random effects"
    if fixed:
        return "MCMC does not estimate fixed effects"
    if options.latent:
        return "MCMC does not allow for estimated positions"
    if learned and options.learn_share != 1:
        return "MCMC needs all dyads, and some were kept for learning"
    if cov_type != "model":
        return f"MCMC has only the model's standard errors, and not those of cov_type='{cov_type}'"
    return ""


def dependence_notices(terms: Terms, network: Graph, options: FitOptions) -> list[str]:
    """Also refuses the options that such terms cannot go with."""
    notices = [] if terms.cap or network.separated else _cap_notices(network)
    if not terms.couples():
        return notices
    if options.holdout or str(options.criterion).lower() == "cv":
        raise InputError(
            f"{'`holdout`' if options.holdout else 'Cross-validation'} cannot keep a dyad out where ties "
            "depend on each other, as its tie would still explain the others. Choose by BIC, and check with "
            "gof."
        )
    if options.estimate == "mle" and (
        why := obstacle_to_mcmc(options, bool(terms.learned), options.errors, bool(terms.absorbed))
    ):
        raise InputError(f"estimate='mle' cannot be had, as {why}. Set estimate='pseudo'.")
    if unobserved := len(network.unobserved) // (1 + network.separated):
        notices.append(
            f"A pseudo-likelihood takes the {count(unobserved, 'unobserved dyad')} for empty "
            "when it counts the partners and degrees of the others, which can bias it. The MLE by MCMC "
            "draws them."
        )
    return notices


def _cap_notices(network: Graph) -> list[str]:
    """Where the numbers of ties sent pile up at their maximum."""
    if len(network.roles) == 1:
        return []
    sent = np.bincount(network.ties[:, 0], minlength=network.n_nodes)
    counts, senders = np.bincount(sent), sent > 0
    most, rare = len(counts) - 1, np.median(network.partners[senders]) / 2
    # More than chance could put there, if the distribution went on falling.
    piled = counts[most] >= max(5, 0.15 * senders.sum(), counts[most - 1] + np.sqrt(counts[most - 1 :].sum()))
    return [
        f"{counts[most]:,} of {count(int(senders.sum()), 'sender')} have exactly {most} ties, and none has "
        "more. If that was the most that they could name, sender effects are understated: set "
        f"max_ties={most}."
    ] * bool(piled and 2 <= most <= min(_LARGEST_CAP, rare))
