"""The Lightning parts: put them into a Trainer of your own, or let ``fit`` do it."""

from torchdyad.training.batches import DyadBatches
from torchdyad.training.callbacks import InformationCriteria, LambdaPath
from torchdyad.training.criteria import Criterion
from torchdyad.training.module import DyadDataModule, DyadModule

__all__ = ["Criterion", "DyadBatches", "DyadDataModule", "DyadModule", "InformationCriteria", "LambdaPath"]
