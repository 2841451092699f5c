"""Similarities w(v_i, v_j): what "alike" means in a homophily term."""

from torchdyad.terms.learned import LearnedGaussian, Mahalanobis, Neural
from torchdyad.terms.links import Graph, TwoTower
from torchdyad.terms.similarity import (
    AbsoluteDifference,
    Cosine,
    Factors,
    Gaussian,
    Jaccard,
    Match,
    MatchLevel,
    Similarity,
)
from torchdyad.terms.text import Text

__all__ = [
    "AbsoluteDifference",
    "Cosine",
    "Factors",
    "Gaussian",
    "Graph",
    "Jaccard",
    "LearnedGaussian",
    "Mahalanobis",
    "Match",
    "MatchLevel",
    "Neural",
    "Similarity",
    "Text",
    "TwoTower",
]
