"""torchdyad against its peers and against itself: ``python -m experiments.benchmark [PART ...]``."""
