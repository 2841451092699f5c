"""Extensions as a user would write them."""

import math
import os
import signal

import numpy as np
import pytorch_lightning as pl
import torch

import torchdyad as td


class Laplace(td.similarity.Similarity):
    def __init__(self, scale: float = 1.0):
        super().__init__()
        self.scale = scale

    def forward(self, a, b):
        return torch.exp(-(a[:, None] - b).abs().sum(2) / self.scale)


class Log(td.effects.NodeEffect):
    def forward(self, x):
        return x[:, 0].log()


class Positive(td.optim.Penalty):
    """A lasso that allows no negative effect."""

    def value(self, theta):
        return float(self.weights @ np.abs(theta))

    def prox(self, theta, step):
        return np.where(self.weights > 0, np.maximum(theta - step * self.weights, 0), theta)


class HQ(td.training.Criterion):
    def __call__(self, loglik, df, n_dyads, n_terms):
        return -2 * loglik + 2 * df * math.log(math.log(n_dyads))


class Signal(pl.Callback):
    """Sends its own process a signal in the middle of the path."""

    def __init__(self, name: str, after: int):
        self.name, self.after = name, after

    def on_train_batch_end(self, trainer, module, *_):
        if len(module.path) >= self.after:
            os.kill(os.getpid(), getattr(signal, self.name))
