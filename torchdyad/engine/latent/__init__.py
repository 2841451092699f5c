"""Unknowns beside θ, which the loss integrates or profiles out."""
