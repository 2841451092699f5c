"""Learning as a Lightning run, and in the user's own loop."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytest import approx

import torchdyad as td
from tests.cases.pretend_cuda import FakeCuda, pretend
from tests.support.notices import with_code
from tests.training.encoders import COLUMNS, QUICK, Tower, toy
from torchdyad.engine.sums.partition import Partition
from torchdyad.training import batches


@pytest.fixture(scope="module")
def network():
    return toy()


def test_an_epoch_of_sampled_dyads_is_unbiased(monkeypatch, network):
    share, _ = Partition(3).split(0, 0.4)
    dyads, rng = batches.Dyads(network, share), np.random.default_rng(0)

    def total():
        return sum(each.weights @ (1 + each.pairs[:, 0]) for each in dyads.epoch(4, 500, rng))

    pairs = np.argwhere(np.triu(np.ones((120, 120)), 1))
    right = (1 + pairs[share.contains(network, pairs), 0]).sum()
    assert total() == right
    monkeypatch.setattr(batches, "_MOST_LISTED", 0)
    assert np.mean([total() for _ in range(40)]) == approx(right, rel=0.015)


def test_a_batch_encodes_only_its_own_nodes_and_once(network):
    rows = []

    class Spy(Tower):
        def encode(self, x):
            rows.append(len(x))
            return super().encode(x)

    terms, built = td.terms.build_terms(network, groups={"f": COLUMNS}, homophily={"f": Spy()}, activity=[])
    rows.clear()
    td.model.DyadModel(terms).log_prob(built, positions=torch.tensor([[0, 1], [2, 1]]))
    assert rows == [3]


class Log(pl.loggers.Logger):
    name, version = "log", 0

    def __init__(self):
        super().__init__()
        self.settings, self.steps, self.metrics = [], [], {}

    def log_hyperparams(self, params):
        self.settings.append(params)

    def log_metrics(self, metrics, step=None):
        self.steps.append(step)
        self.metrics |= metrics


@pytest.mark.parametrize(("precision", "dtype"), [(32, torch.float32), ("bf16", torch.bfloat16)])
def test_learning_is_the_users_lightning_run(network, precision, dtype):
    types, seen, log = set(), [], Log()

    class Spy(Tower):
        def encode(self, x):
            if self.training and torch.is_grad_enabled():
                types.add(self.map(x).dtype)
            return super().encode(x)

    class Watch(pl.Callback):
        def on_train_end(self, trainer, module):
            (optimizer,) = trainer.optimizers
            seen.append((trainer.global_step, type(optimizer), optimizer.param_groups[0]["lr"]))

    fit = td.fit(
        network,
        homophily={"f": Spy()},
        precision=precision,
        learn_callbacks=[Watch()],
        learn_trainer={"max_epochs": 3, "accumulate_grad_batches": 2, "gradient_clip_val": 1.0},
        learn_optimizer=partial(torch.optim.AdamW, lr=0.08),
        learn_scheduler={"class_path": "torch.optim.lr_scheduler.ExponentialLR", "init_args": {"gamma": 0.5}},
        logger=log,
        holdout=0.2,
        **QUICK | {"lambdas": None, "n_lambdas": 3},
    )
    assert (types, seen) == ({dtype}, [(15, torch.optim.AdamW, 0.01)])
    assert log.steps == sorted(log.steps)
    assert log.settings[-1]["holdout"] == 0.2
    assert log.metrics["held_out/auc"] == fit.held_out["auc"] > 0.6
    assert {"learning/loss", "learning/held_out_loglik", "bic"} <= set(log.metrics)


def test_a_callback_of_the_other_package_is_refused_with_what_to_import(network):
    stranger = type("Timer", (), {"__module__": "lightning.pytorch.callbacks.timer"})
    for spec in (stranger(), "lightning.pytorch.callbacks.Timer"):
        with pytest.raises(td.InputError, match="import pytorch_lightning"):
            td.fit(network, callbacks=[spec])


@pytest.mark.slow
def test_on_a_pretend_gpu_a_step_never_waits_and_prediction_stays_there(network, monkeypatch):
    waits = []

    class Count(pl.Callback):
        def on_train_batch_start(self, *_):
            FakeCuda.to_host.clear()

        def on_train_batch_end(self, *_):
            waits.append(len(FakeCuda.to_host))

    options = QUICK | {"homophily": {"f": td.similarity.Graph(8)}, "learn_epochs": 1, "seed": 7}
    right = td.fit(network, **options)
    with pretend(monkeypatch) as fake:
        fit = td.fit(network, accelerator="cuda", learn_callbacks=[Count()], **options)
        before = FakeCuda.on_gpu
        top = fit.top_ties()
        assert FakeCuda.on_gpu > before
    assert (len(waits), max(waits) <= 1, fake.seeds) == (10, True, [7])
    pd.testing.assert_frame_equal(top, right.top_ties(), atol=1e-5)


def test_a_model_from_ones_own_loop_becomes_a_fit(network, tmp_path):
    terms, built = td.terms.build_terms(network, groups={"f": COLUMNS}, homophily={"f": Tower()}, activity=[])
    model = td.model.DyadModel(terms)
    optimizer = torch.optim.LBFGS([model.theta], line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        value = -model.log_prob(built)
        value.backward()
        return value

    optimizer.step(loss)
    fit = td.as_fit(model, built, progress=False)
    assert list(fit.params) == approx(model.theta.tolist(), abs=1e-3)
    assert fit.bse.notna().all()
    assert with_code(fit, "judged_on_same_dyads")
    assert terms.learned
    fit.save(tmp_path / "fit.zip")
    assert td.load(tmp_path / "fit.zip", {"homophily(f)": Tower()}).top_ties().equals(fit.top_ties())


def test_the_command_predicts_with_a_users_class_only_when_asked(network, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network.edges.to_csv("e.csv", index=False)
    network.nodes.to_csv("n.csv")
    lines = ["edges: e.csv", "nodes: n.csv", "directed: false", f"groups: {{f: {COLUMNS}}}", "activity: []"]
    lines += [f"homophily: {{f: {{class_path: {__name__}.Tower}}}}", "lambdas: [0]", "learn_epochs: 1"]
    Path("c.yaml").write_text("\n".join(lines))
    assert cli("fit", "--config=c.yaml", "--gof=0", "--second_model=false", "--out=run")[0] == 0
    command = ["predict", "--fit=run", "--top=3", "--out=p.csv"]
    assert "--modules" in cli(*command)[2]
    assert cli(*command, "--modules=run/config.yaml")[0] == 0
    assert len(pd.read_csv("p.csv")) == 3
