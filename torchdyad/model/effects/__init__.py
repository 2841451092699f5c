"""The kinds of effects: random and fixed ones of nodes, intercepts of blocks, and latent positions."""
