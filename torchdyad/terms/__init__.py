"""Columns become similarities w and node effects g, with names."""

from torchdyad.terms.build import build_terms
from torchdyad.terms.terms import Terms

__all__ = ["Terms", "build_terms"]
