"""Every setting, once: the keywords of ``read_network`` and ``fit``, the flags, and the YAML keys.

This module imports nothing heavy, so that ``--help`` and a misspelt flag are answered at once.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal, TypeVar, get_args, get_origin

from torchdyad.messages import InputError, unknown
from torchdyad.signatures import default_of

Subjects = bool | list[str] | dict[str, Any] | str | None
ROLES = ("homophily", "sender", "receiver", "activity")
O = TypeVar("O", bound="_Options")  # noqa: E741


@dataclass(kw_only=True)
class _Options:
    def __post_init__(self) -> None:
        for option in fields(self):
            value, kind = getattr(self, option.name), option.type
            if get_origin(kind) is Literal and value not in get_args(kind):
                raise unknown(option.name, value, get_args(kind))
            if kind in (bool, bool | None) and value not in (True, False, None):
                raise InputError(f"{option.name} must be true or false, not {value!r}.")
            if get_origin(kind) is list:
                setattr(
                    self,
                    option.name,
                    []
                    if value is None
                    else [value]
                    if isinstance(value, str | Mapping) or not isinstance(value, Iterable)
                    else list(value),
                )
            if get_origin(kind) is dict and value is None:
                setattr(self, option.name, {})
            elif get_origin(kind) is dict and not isinstance(value, Mapping):
                raise InputError(f"{option.name} must map names to values, not be {value!r}.")

    def _number(self, name: str, low: float, high: float = math.inf, whole: bool = False) -> None:
        value = getattr(self, name)
        kind: Any = Integral if whole else Real
        if value is not None and not (isinstance(value, kind) and low <= value < high):
            below = "" if high == math.inf else f" and below {high:g}"
            raise InputError(
                f"{name} must be a {'whole ' * whole}number of at least {low:g}{below}, not {value!r}."
            )


@dataclass(kw_only=True)
class ReadOptions(_Options):
    """Reading the network.

    Args:
        directed: Whether ties have a direction. By default they do, unless the file says otherwise.
        source: The edge list's column of senders: its name, or "column 2" where there is no header.
        target: The edge list's column of receivers.
        id: The node table's column of ids.
        weight: The edge list's column of weights; false to count every row as a tie.
        threshold: The least weight that makes a tie. By default any weight above zero does.
        header: Whether the files' first rows name the columns. By default this is detected.
        layout: An edge list, an adjacency matrix, or a row of nominations for each person. By default
            detected.
        relation: Which relation to read, where the source has several.
        missing_values: Codes for "missing": a list, or lists by column, with `edges` for the ties.
        dayfirst: Whether 01/02/2024 is the first of February, where the dates do not tell.
        encoding: The code page of files that are not Unicode, such as cp1250. By default detected.
        decimal: The decimal mark, for numbers such as 1,234 that can be read in two ways.
        drop_isolates: Leave out nodes that have no tie.
        unobserved: A list of pairs whose ties are unknown. They are left out of the likelihood.
        nonrespondents: Ids of nodes that gave no answers. All their dyads are left out.
        dyadic: Covariates of pairs, by name: each a matrix or an edge list. Each gives a term.
        blocks: A column, such as the school, within whose values alone pairs are dyads.
        two_mode: Whether sources and targets are two kinds of node. By default only if the file says so.
    """

    directed: bool | None = None
    source: str | None = None
    target: str | None = None
    id: str | None = None
    weight: bool | str | None = None
    threshold: float | None = None
    header: bool | None = None
    layout: Literal["auto", "edges", "matrix", "nominations"] = "auto"
    relation: str | None = None
    missing_values: list[float | str] | dict[str, list[float | str]] | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    decimal: Literal["auto", ".", ","] = "auto"
    drop_isolates: bool = False
    unobserved: Any = None
    nonrespondents: list[str | int] = field(default_factory=list)
    dyadic: dict[str, Any] = field(default_factory=dict)
    blocks: str | None = None
    two_mode: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("threshold", -math.inf)
        for name in ("source", "target", "id", "relation", "weight", "blocks"):
            if not isinstance(getattr(self, name), bool | None):
                setattr(self, name, str(getattr(self, name)))

    def codes(self, *columns: str) -> list[Any]:
        """The codes for "missing" in a column that goes by these names."""
        given: Any = self.missing_values
        lists = [given.get(name) for name in columns] if isinstance(given, Mapping) else [given]
        return [
            code
            for each in lists
            if each is not None
            for code in ([each] if isinstance(each, str | Real) else each)
        ]


@dataclass(kw_only=True)
class TermOptions(_Options):
    """The candidate terms.

    Args:
        formula: All the candidate terms, in ergm's syntax, in place of the options that name terms.
        homophily: Columns, or columns mapped to similarities. By default all; [] for none.
        sender: Columns, or columns mapped to node effects. By default all; [] for none.
        receiver: Like sender, for the node that receives the tie.
        activity: Like sender, for both ends of an undirected tie.
        reciprocity: Whether a directed model has a reciprocity term.
        mixing: Columns that get a term for each pair of levels; "a:b" crosses the sender's a with the
            receiver's b.
        difference: Columns whose signed difference, the sender's less the receiver's, is a term.
        products: Products such as "reciprocity:homophily(office)"; true for all pairs of terms.
        block_terms: Attributes of whole blocks; the column of blocks gives each an intercept. By default all
            others.
        offsets: Fixed coefficients by term, with `size` for the log of the number of nodes; or a list for a
            formula.
        closure: Add gwesp, the closing of triangles, to the candidates: true for a decay of 0.5, or a decay.
        dependence: Further terms that depend on other ties: in ergm's syntax, or each a Dependence.
        max_ties: The most ties that a node can send, as in "name up to five friends"; undirected, have.
        groups: Names for sets of columns that act as one feature.
        categorical: Columns whose numbers are codes.
        exclude: Columns that give no default terms.
        reference: For a categorical column, the level that the others are compared with.
        missing: Drop nodes that lack an attribute, make "missing" a level, or refuse them.
        seed: Seeds the splits and samples of dyads, learned terms and MCMC. Nothing else is random.
    """

    formula: str | None = None
    homophily: Subjects = None
    sender: Subjects = None
    receiver: Subjects = None
    activity: Subjects = None
    reciprocity: bool = True
    mixing: list[str] = field(default_factory=list)
    difference: list[str] = field(default_factory=list)
    products: bool | list[str] = False
    block_terms: Subjects = None
    offsets: dict[str, float] | list[float] | None = None
    groups: dict[str, list[str]] = field(default_factory=dict)
    categorical: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    reference: dict[str, Any] = field(default_factory=dict)
    missing: Literal["drop", "level", "error"] = "drop"
    seed: int = 0
    closure: bool | float = False
    dependence: list[Any] = field(default_factory=list)
    max_ties: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("seed", 0, whole=True)
        self._number("max_ties", 1, whole=True)
        self._number("closure", 0)
        self.closure = False if self.closure is None else self.closure
        self.mixing = [each if isinstance(each, str) else ":".join(map(str, each)) for each in self.mixing]
        if not isinstance(self.products, bool):
            given: Any = [self.products] if isinstance(self.products, str) else self.products or []
            self.products = [each if isinstance(each, str) else ":".join(each) for each in given]
        if self.formula is not None:
            named = (*ROLES, "mixing", "difference", "products", "block_terms")
            for name in (name for name in named if getattr(self, name)):
                raise InputError(f"A formula names all the candidates, so leave out `{name}`, or `formula`.")
            if not isinstance(self.formula, str) or not self.reciprocity:
                raise InputError("`formula` must be text, and it alone says whether there is a term mutual.")
        for role in (*ROLES, "block_terms"):
            if isinstance(getattr(self, role), bool):
                setattr(self, role, None if getattr(self, role) else [])
            # Columns have text for names, even where a DataFrame numbered them.
            if isinstance(given := getattr(self, role), Mapping):
                setattr(self, role, {str(name): spec for name, spec in given.items()})
            elif given is not None:
                setattr(self, role, list(map(str, [given] if isinstance(given, str | Real) else given)))
        for name, columns in self.groups.items():
            if isinstance(columns, str) or not len(columns):
                raise InputError(f"The group '{name}' must be a list of columns, not {columns!r}.")
        self.groups = {str(name): list(map(str, columns)) for name, columns in self.groups.items()}
        self.categorical, self.exclude = list(map(str, self.categorical)), list(map(str, self.exclude))
        self.reference = {str(name): level for name, level in self.reference.items()}


@dataclass(kw_only=True)
class FitOptions(TermOptions):
    """Terms, estimation and hardware.

    Args:
        random_effects: Let each node send and receive more or less than its attributes tell (the p2 model).
        criterion: What chooses λ: bic, nbic, ebic, aic, cv, or a Criterion.
        lambdas: The values of λ; [0] gives the MLE. By default a geometric grid down from λ_max.
        n_lambdas: The length of the default grid.
        refine: Search between the points of the default grid for the criterion's true minimum.
        penalty: lasso, group_lasso, or a Penalty.
        power: The weights are 1/|pilot estimate|^power.
        weights: Your own penalty weights: by term for some, or a list for all.
        unpenalized: Terms, or whole roles such as homophily, that are never shrunk; [] penalises all.
        refit: Report the MLE on the selected terms in place of the shrunken estimates.
        cov_type: Standard errors that trust the model, or let dyads with a common node or block correlate.
        estimate: For terms that depend on other ties: pseudo, for pseudo-likelihood throughout; mle, for a
            refit by MCMC; or auto, which takes MCMC for an unpenalised model where it can.
        mc_tolerance: MCMC stops once each Monte Carlo error is at most this share of its standard error.
        partners: Estimate the sum over all dyads from about this many for each node. By default it is exact.
        folds: The number of folds of dyads for criterion cv.
        holdout: The share of dyads kept out of the fit, to score it.
        learn_share: The share of dyads that trains learned terms; 1 uses all, for selection too.
        learn_rate: Adam's step size for learned terms.
        learn_epochs: The most epochs for learned terms.
        patience: Learning stops after this many epochs without a gain on held-out dyads.
        solver: The optimizer. auto is newton, which is the faster in the benchmarks.
        minibatches: The number of minibatches in an epoch of the minibatch solver.
        tol: The KKT residual, in standard errors, that counts as converged.
            By default 1e-8 times the root of the number of ties (float32: 2e-6); 0.01 off the chosen point of
            a costly path.
        max_iter: The most iterations (minibatch: epochs) at one λ.
        tile_size: A tile holds up to tile_size² dyads. By default it suits the device.
        merge: Compute once for nodes with equal features.
        checkpoint: A folder that gets a checkpoint at each λ.
        resume: Go on from the checkpoint, if there is one.
        progress: Show the size of a long fit and a progress bar.
        accelerator: Lightning's accelerator: cpu, cuda or auto.
        devices: Lightning's devices: how many, or which.
        num_nodes: Lightning's number of machines.
        strategy: Lightning's strategy, such as ddp.
        precision: 64 or 32: the floating-point width of the tiles along the path.
        callbacks: Your own Lightning callbacks, for the path.
        logger: A Lightning logger, or a list of them.
        trainer: Other arguments of Lightning's Trainer, for the path.
    """

    random_effects: bool = False
    criterion: Any = "bic"
    lambdas: list[float] | None = None
    n_lambdas: int = 50
    refine: bool = field(default=True, metadata={"formerly": False})
    penalty: Any = "lasso"
    power: float = 1.0
    weights: dict[str, float] | list[float] | None = None
    unpenalized: list[str] = field(default_factory=lambda: ["edges"])
    refit: bool = False
    cov_type: Literal["model", "dyadic", "block"] = "model"
    estimate: Literal["auto", "pseudo", "mle"] = "auto"
    mc_tolerance: float = 0.05
    partners: int | None = None
    folds: int = 5
    holdout: float = 0.0
    learn_share: float = 0.5
    learn_rate: float = 0.02
    learn_epochs: int = 100
    patience: int = 5
    solver: Literal["auto", "newton", "minibatch"] = "auto"
    minibatches: int = 4
    tol: float | None = None
    max_iter: int = 200
    tile_size: int | None = None
    merge: bool = True
    checkpoint: str | None = None
    resume: bool = False
    progress: bool = True
    accelerator: str = "cpu"
    devices: int | list[int] | str = 1
    num_nodes: int = 1
    strategy: Any = "auto"
    precision: int | str = 64
    callbacks: list[Any] = field(default_factory=list)
    logger: Any = None
    trainer: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in (
            "n_lambdas",
            "learn_epochs",
            "patience",
            "minibatches",
            "max_iter",
            "tile_size",
            "num_nodes",
        ):
            self._number(name, 1, whole=True)
        self._number("partners", 16, whole=True)
        if self.partners and self.holdout:
            raise InputError(
                "`holdout` ranks all dyads that it keeps out, which `partners` is there to avoid. Use one."
            )
        if self.random_effects and self.cov_type == "dyadic":
            raise InputError(
                "cov_type='dyadic' and random_effects both allow for dyads that share a node, and the "
                "sandwich does not hold once the effects are fitted. Leave out cov_type."
            )
        self._number("mc_tolerance", 0.001, 0.201)
        self._number("folds", 2, whole=True)
        self._number("power", 0)
        self._number("tol", 1e-15)
        self._number("holdout", 0, 1)
        self._number("learn_rate", 1e-9)
        if self.learn_share != 1:
            self._number("learn_share", 0.01, 1)
        if str(self.precision) not in ("64", "64-true", "32", "32-true"):
            raise InputError(
                f"precision must be 64 or 32, not {self.precision!r}: fewer bits cannot give exact estimates."
            )
        self.precision = int(str(self.precision)[:2])
        if self.lambdas is not None:
            given: Any = [self.lambdas] if isinstance(self.lambdas, Real | str) else list(self.lambdas)
            if not given or not all(isinstance(lam, Real) and 0 <= float(lam) < math.inf for lam in given):
                raise InputError(f"lambdas must be a list of numbers, none negative, not {self.lambdas!r}.")
            self.lambdas = sorted({float(lam) for lam in given}, reverse=True)


@dataclass(kw_only=True)
class DesignOptions(_Options):
    """The true model.

    Args:
        features: For each attribute, its distribution: normal, lognormal, uniform, poisson, bernoulli
            or categorical.
        theta: The true values by term; the other terms are zero. In a study, a list gives one for each size.
        directed: Whether ties have a direction.
        heterogeneity: The SD of sender and receiver effects that no attribute records.
    """

    features: dict[str, Any] = field(default_factory=dict)
    theta: dict[str, Any] = field(default_factory=dict)
    directed: bool = True
    heterogeneity: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("heterogeneity", 0)

    def require_theta(self) -> None:
        if not self.theta:
            raise InputError("Give `theta`, the true value of each term, as in {edges: -3, reciprocity: 2}.")


@dataclass(kw_only=True)
class StudyOptions(DesignOptions):
    """The true model and the plan of the study.

    Args:
        sizes: The numbers of nodes.
        replications: How many networks to draw at each size.
        estimates_by: The criteria whose estimates are recorded. By default the one that `criterion` names.
        workers: The number of processes. By default one for each core.
    """

    sizes: list[int] = field(default_factory=lambda: [100])
    replications: int = 100
    estimates_by: list[str] = field(default_factory=list)
    workers: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("replications", 1, whole=True)
        self._number("workers", 1, whole=True)
        self.require_theta()
        if min(self.sizes, default=0) < 3 or len(set(self.sizes)) < len(self.sizes):
            raise InputError(f"sizes must be different numbers of at least 3, not {self.sizes}.")
        for name, value in self.theta.items():
            if isinstance(value, list) and len(value) != len(self.sizes):
                raise InputError(
                    f"theta: {name} must be one number, or one for each of the {len(self.sizes)} sizes."
                )

    def theta_at(self, n: int) -> dict[str, float]:
        return {
            name: value[self.sizes.index(n)] if isinstance(value, list) else value
            for name, value in self.theta.items()
        }


def from_keywords(kind: type[O], keywords: Mapping[str, Any]) -> O:
    """The options that ``keywords`` set; a misspelt one gets a suggestion."""
    names = [option.name for option in fields(kind)]
    for name in keywords:
        if name not in names:
            if name in {option.name for option in fields(ReadOptions)}:
                raise InputError(f"'{name}' is an option for reading the network. Pass it to read_network.")
            raise unknown("option", name, names)
    return kind(**keywords)


def implied_by(saved: Mapping[str, Any], kind: type[_Options]) -> dict[str, Any]:
    """The options that settings saved by an earlier release lack, with the values that it worked by."""
    return {
        option.name: option.metadata.get("formerly", default_of(option))
        for option in fields(kind)
        if option.name not in saved
    }


def changed(settings: Mapping[str, Any], *kinds: type) -> dict[str, Any]:
    """The settings of these classes that differ from their defaults."""
    options = (option for kind in kinds for option in fields(kind) if option.name in settings)
    return {
        option.name: settings[option.name]
        for option in options
        # A decay of 0 equals False.
        if settings[option.name] != default_of(option)
        or option.name == "closure"
        and settings["closure"] is not False
    }


def keywords(options: _Options) -> dict[str, Any]:
    """The options by name, not copied."""
    return {option.name: getattr(options, option.name) for option in fields(options)}
