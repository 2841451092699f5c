"""Adam with a weighted lasso."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


class ProximalAdam(torch.optim.Optimizer):
    """Minimises loss + lam · Σ weights · |θ| from ``.grad``, and shrinks to exact zeros in Adam's own metric.

    Each setting may also be given in a parameter group: ``{"params": encoder.parameters(), "lam": 0}``.

    Args:
        weights: For one parameter, its penalty weights; for several, a list with an entry or None for each.
            0 leaves an entry unpenalised, and inf holds it at zero. By default all are 1.

    Example:
        >>> optimizer = ProximalAdam([model.theta], lr=0.05, lam=fit.lam, weights=fit.weights)
        >>> (-model.log_prob(network)).backward()
        >>> optimizer.step()
    """

    def __init__(
        self,
        params: Any,
        lr: float = 0.01,
        lam: float = 1.0,
        weights: Any = None,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
    ) -> None:
        super().__init__(params, {"lr": lr, "lam": lam, "weights": weights, "betas": betas, "eps": eps})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        if not (group["lr"] >= 0 and group["lam"] >= 0 and all(0 <= beta < 1 for beta in group["betas"])):
            raise ValueError("lr and lam must be at least 0, and betas lie between 0 and 1.")
        # A group without a penalty need not fit the weights that were meant for another.
        inherited = (
            group["lam"] == 0 and group["weights"] is self.defaults["weights"] and len(self.param_groups) > 1
        )
        given: Any = None if inherited else group["weights"]
        params = group["params"]
        listed = isinstance(given, Sequence) and len(given) == len(params)
        if not listed or all(isinstance(each, int | float) for each in given) and len(params) == 1:
            given = [given] * len(params)
        group["weights"] = [_weights_for(param, each) for param, each in zip(params, given, strict=True)]

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            first, second = group["betas"]
            for param, weights in zip(group["params"], group["weights"], strict=True):
                if param.grad is None:
                    continue
                gradient = param.grad.to_dense()
                state = self.state[param]
                if not state:
                    state |= {
                        "step": 0,
                        "exp_avg": torch.zeros_like(param),
                        "exp_avg_sq": torch.zeros_like(param),
                    }
                state["step"] += 1
                mean = state["exp_avg"].lerp_(gradient, 1 - first) / (1 - first ** state["step"])
                square = state["exp_avg_sq"].lerp_(gradient.square(), 1 - second) / (
                    1 - second ** state["step"]
                )
                length = group["lr"] / (square.sqrt() + group["eps"])
                pushed = param - length * mean
                weights = weights.to(param)
                shrunken = pushed.sign() * (pushed.abs() - length * group["lam"] * weights).clamp(min=0)
                param.copy_(shrunken.masked_fill(weights.isinf(), 0))
        return loss


def _weights_for(param: Tensor, given: Any) -> Tensor:
    values = 1.0 if given is None else given.to_numpy() if hasattr(given, "to_numpy") else given
    weights = (
        values.detach().clone() if torch.is_tensor(values) else torch.tensor(values, dtype=torch.float64)
    )
    if weights.ndim and weights.shape != param.shape:
        raise ValueError(
            f"weights of shape {tuple(weights.shape)} do not fit a parameter of shape {tuple(param.shape)}. "
            "Put the other parameters into a group of their own, with its own weights or lam=0."
        )
    if not (weights >= 0).all():
        raise ValueError("weights must be at least 0.")
    return weights
