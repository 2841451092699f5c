"""The one place that decides which options combine.

Some rules need only the options. Others need ``Facts``, which are known once the terms are built.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchdyad.messages import InputError, listing

NAMING_TERMS = (
    "homophily",
    "affinity",
    "sender",
    "receiver",
    "activity",
    "mixing",
    "difference",
    "products",
    "block_terms",
)


@dataclass(frozen=True)
class Facts:
    """What the network and the terms turn out to be.

    Attributes:
        dyad_dependent: Whether a tie's chance may depend on other dyads.
        learned: The names of the terms that are learned.
        seeing_ties: Those of the terms whose encoder is given ties.
    """

    dyad_dependent: bool
    fixed_effects: bool
    several_blocks: bool
    learned: list[str]
    seeing_ties: list[str]
    has_waves: bool


def refuse(reasons: Iterator[str]) -> None:
    """Raise the first of the reasons, if there is one."""
    for reason in reasons:
        raise InputError(reason)


def reading_conflicts(options: Any) -> Iterator[str]:
    """Why these ``ReadOptions`` do not go together."""
    if options.waves and options.blocks is True:
        yield "Several networks are either waves or blocks. Leave out `waves`, or name a column in `blocks`."
    if options.waves and options.waves == options.blocks:
        yield f"'{options.waves}' cannot tell both the waves and the blocks. Leave out `blocks`."
    if not options.loops:
        return
    if options.waves:
        yield "`loops` is for counts, which cannot go with `waves`. Choose one wave with `relation`."
    if options.directed is False:
        yield "`loops` needs origins and destinations. Leave it out, or `directed`."
    if len(options.nonrespondents):
        yield "With `loops`, leave unknown flows blank in place of naming `nonrespondents`."


def term_conflicts(options: Any) -> Iterator[str]:
    """Why these ``TermOptions`` do not go together."""
    if options.family == "poisson" and options.max_ties:
        yield "`max_ties` needs binary ties. Leave it out, or `family`."
    if options.family == "poisson" and options.closure is not False:
        yield "`closure` needs binary ties. Leave it out, or `family`."
    if options.formula is None:
        return
    for name in NAMING_TERMS:
        if getattr(options, name):
            yield f"A formula names all the candidates, so leave out `{name}`, or `formula`."
    if not isinstance(options.formula, str) or not options.reciprocity:
        yield "`formula` must be text, and it alone says whether there is a term mutual."


def wave_conflicts(options: Any, separated: bool) -> Iterator[str]:
    """Why these ``TermOptions`` do not go with a model of making and keeping ties."""
    if options.max_ties and separated:
        yield (
            "With `max_ties`, a new tie takes an old one's place, so making and keeping cannot be told "
            "apart. Use a formula with `memory` in place of Form() and Persist(), or leave it out."
        )


def fit_conflicts(options: Any) -> Iterator[str]:
    """Why these ``FitOptions`` do not go together."""
    if options.latent and options.cross_validates:
        yield "The positions have seen every fold, so `latent` cannot go with criterion='cv'. Use BIC."
    if options.varying and options.latent:
        yield "The positions would take up what the slopes are to show. Leave out `varying` or `latent`."
    if options.varying and options.cov_type == "block":
        yield "cov_type='block' and `varying` both allow for blocks that differ. Leave out cov_type."
    if options.partners and options.holdout:
        yield "`holdout` ranks all dyads that it keeps out, which `partners` is there to avoid. Use one."
    if options.random_effects and options.cov_type == "dyadic":
        yield (
            "cov_type='dyadic' and random_effects both allow for dyads that share a node, and the "
            "sandwich does not hold once the effects are fitted. Leave out cov_type."
        )
    if options.block_effects and options.cov_type == "dyadic":
        yield (
            "cov_type='dyadic' does not hold once the blocks' intercepts are fitted. Set "
            "random_effects=True in its place, or cov_type='block'."
        )


def withholding_conflicts(options: Any, has_waves: bool, has_validation: bool) -> Iterator[str]:
    """Why these ways of keeping pairs out do not go together, or not with this network."""
    if options.validates and options.validation is None and not has_validation:
        yield "criterion='validation' needs the pairs, in `validation`."
    if options.holdout and (options.test is not None or options.holdout_wave):
        yield "`holdout`, `holdout_wave` and `test` each say what the fit is scored on. Use one."
    if options.holdout_wave and not has_waves:
        yield "`holdout_wave` needs a network that was read with `waves`. Use `holdout`."
    if has_waves and (options.test is not None or options.validation is not None):
        yield "With waves a pair has an outcome in each, so it is no test. Use holdout_wave=True."


def data_conflicts(options: Any, facts: Facts) -> Iterator[str]:
    """Why these ``FitOptions`` do not go with this network and these terms."""
    if options.resume and not options.checkpoint:
        yield "`resume` needs `checkpoint`, the folder to go on from."
    if facts.fixed_effects and options.mixed:
        yield "Fixed effects leave nothing for random ones to explain. Use one kind."
    if facts.seeing_ties and facts.has_waves:
        yield (
            f"{listing(facts.seeing_ties)} sees the ties of one network, and these are several waves. Fit "
            "one of them, or use `closure`."
        )
    if options.precision == "bf16" and not facts.learned:
        yield "precision='bf16' is for learned terms, and there are none. Use 32 or 64."
    if options.cov_type == "block" and not facts.several_blocks:
        yield (
            "cov_type='block' needs several blocks. Read the network with `blocks`, or use cov_type='dyadic'."
        )
    if not facts.dyad_dependent:
        return
    if options.cross_validates:
        yield (
            "Cross-validation cannot keep a dyad out where ties depend on each other, as its tie would still "
            "explain the others. Choose by BIC, and check with gof or `holdout`."
        )
    if options.estimate == "mle":
        for_learning = facts.seeing_ties or (facts.learned and options.learn_share != 1)
        for reason in mcmc_conflicts(options.errors, bool(for_learning or options.holdout)):
            yield f"estimate='mle' cannot be had, as {reason}. Set estimate='pseudo'."


def mcmc_conflicts(cov_type: str, dyads_kept_out: bool) -> Iterator[str]:
    """Why the MLE cannot be found by MCMC, each in a clause."""
    if dyads_kept_out:
        yield "MCMC needs all dyads, and some were held out or kept for learning"
    if cov_type != "model":
        yield f"MCMC has only the model's standard errors, and not those of cov_type='{cov_type}'"
