import sys

import pandas as pd

from experiments.benchmark import closure, large, small
from experiments.common import save

PARTS = small.PARTS | closure.PARTS | large.PARTS

if unknown := set(sys.argv[1:]) - set(PARTS):
    raise SystemExit(f"There is no part {', '.join(sorted(unknown))}. Choose among: {', '.join(PARTS)}.")
for name in sys.argv[1:] or PARTS:
    save(pd.DataFrame(PARTS[name]()), f"benchmark_{name}.csv")
