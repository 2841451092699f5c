"""Simulation studies: draw networks from a known θ, fit each, and see how well θ comes back."""
