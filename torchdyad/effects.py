"""Node effects g(v_i): what a sender, receiver or activity term multiplies."""

from torchdyad.terms.effects import Neural, NodeEffect, Norm, Value

__all__ = ["Neural", "NodeEffect", "Norm", "Value"]
