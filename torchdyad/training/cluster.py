"""What a cluster and a user's global settings could do to a fit, and how it is kept from them."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any

import torch
from lightning_fabric.plugins.environments import SLURMEnvironment, TorchElasticEnvironment

from torchdyad.messages import InputError


class Slurm(SLURMEnvironment):
    """Takes the ranks from SLURM, and leaves checkpoints and requeueing to us."""

    def __init__(self) -> None:
        super().__init__(auto_requeue=False)

    @staticmethod
    def _validate_srun_variables() -> None:
        """--ntasks serves as well as --ntasks-per-node."""


def started_by_slurm(processes: int, machines: int) -> bool:
    """Whether srun has started each of a fit's processes. Inside sbatch alone, we start them ourselves."""
    under = SLURMEnvironment.detect() and not TorchElasticEnvironment.detect()
    if not under or processes == 1:
        return False
    # sbatch sets the same counts as srun does, but only srun makes a step.
    step = (
        bool({"SLURM_STEP_ID", "SLURM_STEPID"} & os.environ.keys())
        or os.environ.get("SLURM_PROCID", "0") != "0"
    )
    if machines > 1 and not step and os.environ.get("ENVIRONMENT") == "BATCH":
        raise InputError(
            "With `num_nodes`, each machine must start its own processes. Put srun before the command."
        )
    return machines > 1 or (step and int(os.environ["SLURM_NTASKS"]) == processes)


def can_start_again() -> bool:
    """Whether there is a script for Lightning to run. A prompt has none, nor has a command on Windows."""
    main = sys.modules["__main__"]
    if spec := getattr(main, "__spec__", None):
        return bool(spec.name != "__main__")
    return hasattr(main, "__file__") and os.path.isfile(sys.argv[0])


def requeued() -> bool:
    """Whether SLURM has started this job again."""
    return os.environ.get("SLURM_RESTART_COUNT", "0") not in ("", "0")


@contextlib.contextmanager
def slurm_unseen() -> Iterator[None]:
    """Keep Lightning from detecting SLURM, by the job name that it documents for this.

    Otherwise it restores any hpc_ckpt_*.ckpt of the working folder into every Trainer.
    """
    name = os.environ.get("SLURM_JOB_NAME")
    if "SLURM_NTASKS" in os.environ:
        os.environ["SLURM_JOB_NAME"] = "interactive"
    try:
        yield
    finally:
        os.environ.pop("SLURM_JOB_NAME", None)
        os.environ.update({} if name is None else {"SLURM_JOB_NAME": name})


@contextlib.contextmanager
def requeueing() -> Iterator[None]:
    """Put the job back in the queue on SIGUSR1, as `sbatch --signal=SIGUSR1@90` sends it."""
    job, task = (os.environ.get(f"SLURM_ARRAY_{name}_ID") for name in ("JOB", "TASK"))
    job = f"{job}_{task}" if job and task else os.environ.get("SLURM_JOB_ID")
    if (
        not job
        or threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGUSR1) != signal.SIG_DFL
    ):
        yield
        return

    def requeue(*_: Any) -> None:
        if os.environ.get("SLURM_PROCID", "0") == "0":
            with contextlib.suppress(OSError):
                subprocess.run(["scontrol", "requeue", job], check=False)

    signal.signal(signal.SIGUSR1, requeue)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)


@contextlib.contextmanager
def terminating() -> Iterator[None]:
    """Leave at once on SIGTERM. Lightning calls this handler, and would otherwise finish its step first."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def leave(*_: Any) -> None:
        raise SystemExit(128 + signal.SIGTERM)

    signal.signal(signal.SIGTERM, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Switch TF32 and autocast off. With their 10 bits, a path in float32 never converges."""
    with contextlib.ExitStack() as undo:
        backends: list[Any] = [
            each
            for each in (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
            if hasattr(each, "fp32_precision")
        ]
        before = [each.fp32_precision for each in backends]
        for backend, precision in zip(backends, before, strict=True):
            undo.callback(setattr, backend, "fp32_precision", precision)
        # Torch has two sets of switches, and refuses to read the older once the newer is in use.
        try:
            older = torch.get_float32_matmul_precision()
        except RuntimeError:
            for backend in backends:
                backend.fp32_precision = "ieee"
        else:
            undo.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                undo.enter_context(torch.autocast(device, enabled=False))
        yield


def rounds_products(device: torch.device) -> bool:
    """Whether float32 products lose bits all the same, as under TORCH_ALLOW_TF32_CUBLAS_OVERRIDE."""
    nearly_one = torch.full((256, 256), 1 + 2**-14, dtype=torch.float32, device=device)
    return abs(float((nearly_one @ nearly_one)[0, 0].cpu()) / 256 - 1) < 2**-14
