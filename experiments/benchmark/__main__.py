from experiments.benchmark import closure, large, small
from experiments.common import run_parts

run_parts("benchmark", **small.PARTS, **closure.PARTS, **large.PARTS)
