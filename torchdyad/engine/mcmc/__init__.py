"""Markov chains on networks, for models whose dyads depend on each other. Importing these loads Numba."""
