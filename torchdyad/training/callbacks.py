"""The callbacks that walk the λ path and score it."""

from collections.abc import Iterable, Sequence

import numpy as np
import pytorch_lightning as pl

from torchdyad.training.criteria import CRITERIA, Criterion
from torchdyad.training.module import DyadModule

# Holds every penalised term at zero, so that the gradient there can tell λ_max.
_HUGE = 1e100


class LambdaPath(pl.Callback):
    """Moves to the next λ when the KKT check passes, and stops the Trainer after the last.

    Args:
        lambdas: The values to visit, in order. By default a geometric grid from λ_max down to ``end``.
        n_lambdas: The length of the default grid.
        end: Its last value, unless a hundredth of λ_max is less.
    """

    def __init__(self, lambdas: Sequence[float] | None = None, n_lambdas: int = 50, end: float = 0.1) -> None:
        self.lambdas = lambdas
        self.n_lambdas = n_lambdas
        self.end = end

    def on_train_epoch_start(self, trainer: pl.Trainer, module: DyadModule) -> None:
        if self.lambdas is not None:
            module.grid = [float(lam) for lam in self.lambdas]
        module.optimizer.settings["lam"] = (
            module.grid[min(len(module.path), len(module.grid) - 1)] if module.grid else _HUGE
        )

    def on_train_epoch_end(self, trainer: pl.Trainer, module: DyadModule) -> None:
        record = module.record()
        if record is None:
            return
        if not module.grid:
            largest = record["lambda"]
            if largest:
                module.grid = np.geomspace(largest, min(self.end, largest / 100), self.n_lambdas).tolist()
            else:
                module.grid = [0.0]
        trainer.should_stop |= len(module.path) >= len(module.grid)


class InformationCriteria(pl.Callback):
    """At each finished λ, adds NBIC, BIC, EBIC, AIC and any ``extra`` criteria to the path, and logs them.

    Args:
        log: Whether to call ``self.log``, which loggers and monitoring callbacks need.
    """

    def __init__(self, extra: Iterable[Criterion] = (), log: bool = True) -> None:
        self.criteria = [*(kind() for kind in CRITERIA.values()), *extra]
        self.logged = log

    def on_train_epoch_end(self, trainer: pl.Trainer, module: DyadModule) -> None:
        record = module.record()
        if record is None:
            return
        df = module.degrees_of_freedom(record["theta"])
        sizes = df, module.likelihood.n_dyads, len(module.optimizer.free)
        record |= {each.name: float(each(record["loglik"], *sizes)) for each in self.criteria}
        record |= {} if module.sandwich is None else {"effective_df": float(df)}
        if self.logged:
            module.log_dict({name: float(value) for name, value in record.items() if name != "theta"})


class LogStage(pl.Callback):
    """Logs the numbers of each finished λ under keys such as ``pilot/loglik``."""

    def __init__(self, stage: str) -> None:
        self.prefix = stage.replace(" ", "_") + "/"

    def on_train_epoch_end(self, trainer: pl.Trainer, module: DyadModule) -> None:
        numbers = (module.record() or {}).items()
        module.log_dict({self.prefix + key: float(value) for key, value in numbers if np.isscalar(value)})  # type: ignore[arg-type]
