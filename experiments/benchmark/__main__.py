from experiments.benchmark import closure, forecasts, large, small, structure
from experiments.common import run_parts

run_parts("benchmark", **small.PARTS, **closure.PARTS, **structure.PARTS, **large.PARTS, **forecasts.PARTS)
