"""The options of ``fit``."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

from torchdyad.messages import InputError
from torchdyad.options.combinations import fit_conflicts, refuse
from torchdyad.options.terms import TermOptions

_PRECISIONS: dict[str, int | str] = {
    "64": 64,
    "64-true": 64,
    "32": 32,
    "32-true": 32,
    "bf16": "bf16",
    "bf16-mixed": "bf16",
}


@dataclass(kw_only=True)
class FitOptions(TermOptions):
    """Terms, estimation and hardware.

    Args:
        focus: The columns or terms that you came to test. They are always estimated, and reported first.
        varying: Terms whose effect differs, each mapped to block or to wave.
        random_effects: Let each node send and receive more or less than its attributes tell (the p2 model).
        block_effects: Let each block have more or fewer ties than the terms tell: a random intercept.
        latent: Learn a position for each node, for groups that no column records: true, or the most
            dimensions.
        criterion: What chooses λ: bic, nbic, ebic, aic, cv, validation, or a Criterion.
        lambdas: The values of λ; [0] gives the MLE. By default a geometric grid down from λ_max.
        n_lambdas: The length of the default grid.
        refine: Search between the points of the default grid for the criterion's true minimum.
        penalty: lasso, group_lasso, or a Penalty.
        power: The weights are 1/|pilot estimate|^power.
        weights: Your own penalty weights: by term for some, or a list for all.
        unpenalized: Terms, or whole roles such as homophily, that are never shrunk; [] penalises all.
        refit: Report the MLE on the selected terms in place of the shrunken estimates.
        cov_type: Standard errors that trust the model; or are robust to each tie's variance, to the two ties
            of a pair correlating, or to dyads with a common node or block doing so. By default model; for
            counts, robust.
        estimate: For terms that depend on other ties: pseudo, for pseudo-likelihood throughout; mle, for a
            refit by MCMC; or auto, which takes MCMC for an unpenalised model where it can.
        mc_tolerance: MCMC stops once each Monte Carlo error is at most this share of its standard error.
        partners: Estimate the sum over all dyads from about this many for each node. By default it is exact.
        folds: The number of folds of dyads for criterion cv.
        holdout: The share of dyads kept out of the fit, to score it. With waves, the last is kept out.
        holdout_wave: Keep the last wave out of the fit, and score its forecast.
        validation: Pairs that are kept out, for criterion validation: a table of source, target and tied.
        test: The same, to score the fit.
        learn_share: The share of dyads that trains learned terms; 1 uses all, for selection too.
        learn_rate: Adam's step size for learned terms.
        learn_epochs: The most epochs for learned terms.
        learn_optimizer: What makes an optimizer of parameter groups, such as a class or a class_path. By
            default ProximalAdam.
        learn_scheduler: What makes a scheduler of that optimizer's rate.
        learn_callbacks: Your own Lightning callbacks, for learning.
        learn_trainer: Other arguments of Lightning's Trainer, for learning.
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
        precision: 64 or 32: the floating-point width of learning, and of the tiles along the path. With bf16,
            encoders learn in mixed precision, and the rest is as with 32.
        callbacks: Your own Lightning callbacks, for the path.
        logger: A Lightning logger, or a list of them.
        trainer: Other arguments of Lightning's Trainer, for the path.
    """

    random_effects: bool = False
    block_effects: bool = False
    latent: bool | int = False
    criterion: Any = "bic"
    lambdas: list[float] | None = None
    n_lambdas: int = 50
    refine: bool = field(default=True, metadata={"formerly": False})
    penalty: Any = "lasso"
    power: float = 1.0
    weights: dict[str, float] | list[float] | None = None
    unpenalized: list[str] = field(default_factory=lambda: ["edges"])
    refit: bool = False
    cov_type: Literal["model", "robust", "pair", "dyadic", "block"] | None = None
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
    holdout_wave: bool = False
    validation: Any = None
    test: Any = None
    learn_optimizer: Any = None
    learn_scheduler: Any = None
    learn_callbacks: list[Any] = field(default_factory=list)
    learn_trainer: dict[str, Any] = field(default_factory=dict)
    focus: list[str] = field(default_factory=list)
    varying: dict[str, str] = field(default_factory=dict)

    @property
    def errors(self) -> Any:
        """``cov_type``, or the family's usual one."""
        return self.cov_type or ("model" if self.family == "binary" else "robust")

    @property
    def mixed(self) -> bool:
        """Whether nodes or blocks have random effects."""
        return self.random_effects or self.block_effects

    @property
    def cross_validates(self) -> bool:
        return str(self.criterion).lower() == "cv"

    @property
    def validates(self) -> bool:
        return str(self.criterion).lower() == "validation"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.cov_type = self.errors
        self.focus = list(map(str, self.focus))
        for name, unit in self.varying.items():
            if unit not in ("block", "wave"):
                raise InputError(f"varying: {name} can differ by 'block' or by 'wave', and not by {unit!r}.")
        if not isinstance(self.latent, bool):
            self._number("latent", 0, 33, whole=True)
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
        refuse(fit_conflicts(self))
        self._number("mc_tolerance", 0.001, 0.201)
        self._number("folds", 2, whole=True)
        self._number("power", 0)
        self._number("tol", 1e-15)
        self._number("holdout", 0, 1)
        self._number("learn_rate", 1e-9)
        if self.learn_share != 1:
            self._number("learn_share", 0.01, 1)
        if str(self.precision) not in _PRECISIONS:
            raise InputError(
                f"precision must be 64 or 32, or bf16 for learning, not {self.precision!r}: fewer bits "
                "cannot give exact estimates."
            )
        self.precision = _PRECISIONS[str(self.precision)]
        if self.lambdas is not None:
            given: Any = [self.lambdas] if isinstance(self.lambdas, Real | str) else list(self.lambdas)
            if not given or not all(isinstance(lam, Real) and 0 <= float(lam) < math.inf for lam in given):
                raise InputError(f"lambdas must be a list of numbers, none negative, not {self.lambdas!r}.")
            self.lambdas = sorted({float(lam) for lam in given}, reverse=True)
