"""Compile the sampler into its cache: ``python -m tests.support.warm_up``."""

import torchdyad as td
from tests.support import networks

if __name__ == "__main__":
    network = networks.uneven(20, directed=False, sd=0.5)
    td.fit(network, formula="edges + gwesp(0.3, fixed=TRUE)", lambdas=[0], mc_tolerance=0.2, progress=False)
