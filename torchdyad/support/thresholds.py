"""The sizes at which one way of computing gives way to another.

They are read when they are needed, so a test can lower one to take a small network down a large one's way.
"""

PACKED_NODES = 160
"""Small blocks share a tile up to this many nodes."""
LISTED_NODES = 32
"""The dyads of blocks up to this size are listed."""
LISTED_COST = 20
"""A listed pair costs about as much as this many cells of a tile."""
DYADS_A_THREAD = 60_000
"""Fewer are done before another thread has woken."""
REGROUPED_DYADS = 3_000_000
"""With fewer in a pass, merging anew by the active terms takes longer than it saves."""
COSTLY_DYADS = 10_000_000
"""From this many in a pass, only what is reported is solved to every digit, and metrics come from samples."""
COSTLY_TERMS = 500
"""From this many terms, too, only what is reported is solved to every digit."""
METRIC_DYADS = 12_000_000
"""A metric needs no more of a sample."""
FEWEST_PARTNERS = 100
"""A sample with fewer is too rough to stand in for all dyads."""
KEPT_FOR_BACKWARD = 2**22
"""Past this many numbers in the tiles, autograd computes each tile again in the backward pass."""
THINNED_NODES = 2000
"""Up to this many, a draw visits every dyad, and a seed gives the network that it always gave."""
CACHED_NODES = 5000
"""Up to this many, a chain's network stays in the cache. Past it the chain looks ahead, with other draws."""
CANDIDATE_COST = 40
"""In a draw by thinning, a candidate costs about as much as this many dyads of a tile."""
ANNOUNCED_DYADS = 5_000_000
"""A fit of this many says its size before it starts."""
FORETOLD_SECONDS = 1800
"""A fit that should take longer warns of it."""
MCMC_SECONDS = 1200
"""Unasked, a fit runs MCMC only if that should take less."""
APPROACH_TIES = 20_000
"""From this many, MCMC beside random effects first fits the dependent terms and the variances alone."""
MANY_EFFECTS = 10_000
"""With more units of a random effect, MCMC measures the bias of their chain, and takes it off."""
CHECKED_SECONDS = 60
"""A check is made unasked if it should take less, or not much longer than the first fit."""
ENOUGH_PARTNERS = 256
"""With fewer, node effects bias a sample. A check that would take too long on all dyads samples so many."""
PARSED_CHARACTERS = 2**24
"""A delimited file is parsed in pieces of this length."""
CACHE_BYTES = 2**29
"""Tiles keep this much of their layers; or all, if that is under three times as much and memory is free.

On a GPU they keep up to a quarter of its free memory.
"""
