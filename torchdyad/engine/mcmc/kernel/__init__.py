"""The compiled Metropolis–Hastings sampler. It knows no term: only features of a pair, and their weights."""
