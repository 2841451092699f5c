"""Random node effects: u_ij += a_i + b_j with (a_i, b_i) ~ N(0, Σ), or a_i + a_j if undirected.

A node's effects are r_i = Λ e_i, with Λ Λᵀ = Σ, so that Σ may be singular. The solvers work on
z = √count · e, flattened over the profiles, in which the prior is ½ zᵀz.
"""

from torchdyad.model.mixed.likelihood import MixedLikelihood

__all__ = ["MixedLikelihood"]
