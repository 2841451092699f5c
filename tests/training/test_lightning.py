"""The Lightning parts, in a user's Trainer and with a user's callbacks."""

import os
import re

import pandas as pd
import pytest
import pytorch_lightning as pl
from pytest import approx

import torchdyad as td
from tests.support.dense import Dense
from tests.support.notices import raising
from torchdyad.training import DyadDataModule, DyadModule, InformationCriteria, LambdaPath


def trained(network, solver, folder, checkpoint=None, **settings):
    terms, network = td.terms.build_terms(network)
    model = td.model.DyadModel(terms)
    module, data = DyadModule(model, solver), DyadDataModule(td.model.Likelihood(model, network, batches=3))
    callbacks = [LambdaPath([50, 10, 2]), InformationCriteria()]
    trainer = pl.Trainer(
        accelerator="cpu", callbacks=callbacks, default_root_dir=folder, logger=False, **settings
    )
    trainer.fit(module, datamodule=data, ckpt_path=checkpoint)
    return trainer, module


@pytest.mark.parametrize("solver", ["newton", "minibatch"])
def test_in_your_own_trainer(office, solver, tmp_path):
    trainer, module = trained(office, solver, tmp_path, max_epochs=-1)
    dense = Dense(office, module.model.terms.names)
    assert [record["lambda"] for record in module.path] == [50, 10, 2]
    assert dense.kkt(module.model.theta.detach().numpy(), 2 * module.weights) < 1e-4
    assert float(trainer.callback_metrics["nbic"]) == approx(module.path[-1]["nbic"])


def test_lightnings_own_checkpoints_resume_a_path(office, tmp_path):
    trainer, _ = trained(office, "newton", tmp_path, max_epochs=1)
    resumed = trained(office, "newton", tmp_path, trainer.checkpoint_callback.best_model_path, max_epochs=-1)[
        1
    ].path
    whole = trained(office, "newton", tmp_path, max_epochs=-1)[1].path
    assert [record["loglik"] for record in resumed] == approx([record["loglik"] for record in whole])


def test_callbacks_loggers_and_settings_pass_through(office, tmp_path):
    seen, logger = [], pl.loggers.CSVLogger(tmp_path)
    watch = pl.callbacks.LambdaCallback(
        on_train_end=lambda trainer, module: seen.append(trainer.log_every_n_steps)
    )
    fit = td.fit(
        office, n_lambdas=4, refine=False, callbacks=[watch], logger=logger, trainer={"log_every_n_steps": 7}
    )
    assert seen == [7]
    assert pd.read_csv(f"{logger.log_dir}/metrics.csv")["nbic"].dropna().to_numpy() == approx(
        fit.path["nbic"].to_numpy()
    )


def test_a_path_that_is_cut_short_says_so(office):
    with raising("trainer_stopped") as raised:
        td.fit(office, trainer={"max_epochs": 3})
    assert re.search("stopped after 3 of 50", raised[0])


def test_a_fit_prints_nothing_and_leaves_nothing(office, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    td.fit(office, n_lambdas=3, progress=False)
    assert tuple(capfd.readouterr()) == ("", "")
    assert os.listdir() == []


def test_callbacks_see_the_search_and_other_stages_log_under_prefixes(office, tmp_path):
    seen, logger = {}, pl.loggers.CSVLogger(tmp_path)

    def note(trainer, module):
        if record := module.record():
            seen[record["lambda"]] = float(trainer.callback_metrics["nbic"]), record.get("chosen", False)

    watch = pl.callbacks.LambdaCallback(on_train_epoch_end=note)
    fit = td.fit(office, n_lambdas=5, refit=True, callbacks=[watch], logger=logger)
    assert len(fit.path) > 5
    assert [seen[lam][0] for lam in fit.path["lambda"]] == approx(fit.path["nbic"].to_numpy())
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert logged["search"].count() == logged["nbic"].count() - 5 > 0
    assert logged["pilot/loglik"].count() == 1
    assert logged["refit_polish/loglik"].dropna().item() == approx(fit.llf)


@pytest.mark.parametrize(
    ("options", "stages"),
    [({"n_lambdas": 3, "refit": True}, 5), ({"lambdas": [0]}, 0)],
    ids=["path", "one λ"],
)
def test_every_stage_runs_under_a_trainer_but_those_of_one_unwatched_lambda(
    office, options, stages, monkeypatch
):
    fit, runs = pl.Trainer.fit, []
    monkeypatch.setattr(pl.Trainer, "fit", lambda *given, **named: runs.append(fit(*given, **named)))
    td.fit(office, **options)
    assert len(runs) == stages


def test_the_callback_makes_the_choice(office):
    modules = []
    fit = td.fit(
        office, callbacks=[pl.callbacks.LambdaCallback(on_train_end=lambda _, module: modules.append(module))]
    )
    assert [record["lambda"] for record in modules[0].path if "chosen" in record] == [fit.lam]
