"""The arithmetic: logits, sums over dyads, the solvers of effects, and the sampler of networks."""
