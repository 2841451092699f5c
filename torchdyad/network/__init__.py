"""Node ids, ties, attributes and unobserved dyads, and the readers. Nothing here imports torch."""

from torchdyad.network.network import Network, read_network

__all__ = ["Network", "read_network"]
