"""Benchmarks and experiments. Run them from the project's root, as in ``python -m experiments.benchmark``."""
