"""The versions that a result was made with."""

from importlib import metadata

from torchdyad import __version__


def versions() -> dict[str, str]:
    return {"torchdyad": __version__} | {
        name: metadata.version(name) for name in ("torch", "pytorch-lightning", "numpy", "pandas", "scipy")
    }
