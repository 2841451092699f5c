"""Free text as a feature: each node's text, embedded once by a sentence encoder."""

import contextlib
import hashlib
import io
import os
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdyad.messages import InputError, first_line
from torchdyad.support.atomic import write_file
from torchdyad.terms.similarity import Cosine

MULTILINGUAL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"


class Text(Cosine):
    """The cosine of the two texts' embeddings. It needs the extra ``text``.

    Args:
        model: A sentence encoder: its id on the Hugging Face hub, or a folder. The default knows 50
            languages.
    """

    def __init__(self, model: str = MULTILINGUAL) -> None:
        super().__init__()
        self.model = str(model)

    def spread(self, x: Tensor) -> float:
        return 0.5


def embeddings(texts: list[str], model: str) -> np.ndarray:
    """(n, e). They are kept on disk under the model's name and the texts' hashes, never the texts."""
    folder = Path(os.environ.get("TORCHDYAD_CACHE") or Path.home() / ".cache" / "torchdyad")
    # A folder's model can be trained further under the same name.
    files = sorted(Path(model).rglob("*")) if os.path.isdir(model) else []
    identity = repr([model, *((str(path.absolute()), path.stat().st_mtime_ns) for path in files)])
    file = folder / f"text-{_digest(identity)}.npz"
    try:
        with np.load(file) as saved:
            known = dict(zip(saved["keys"], saved["values"], strict=True))
    except Exception:  # a cache that is missing or damaged is only made again
        known = {}
    keys = [_digest(text) for text in texts]
    if new := {key: text for key, text in zip(keys, texts, strict=True) if key not in known}:
        with torch.inference_mode(False):
            encoded = _encoder(model, identity).encode(list(new.values()), show_progress_bar=False)
        known |= dict(zip(new, encoded, strict=True))
        np.savez(buffer := io.BytesIO(), keys=list(known), values=list(known.values()))
        with contextlib.suppress(InputError):
            write_file(file, buffer.getvalue())
    return np.array([known[key] for key in keys], float)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]


@lru_cache(1)
def _encoder(model: str, identity: str) -> Any:
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError as error:
        raise InputError(
            "Text needs a sentence encoder. Install it: pip install sentence-transformers."
        ) from error
    try:
        return SentenceTransformer(
            model, device="cuda" if torch.cuda.is_available() else "cpu", trust_remote_code=False
        )
    except Exception as error:  # the hub, the disk and the model's own files each fail in their own way
        raise InputError(
            f"Cannot load the sentence encoder '{model}' ({first_line(error)}). Give its id on the Hugging "
            "Face hub, or a folder that holds it."
        ) from error
