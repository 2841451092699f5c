"""Wald intervals and p-values."""

import pandas as pd
from scipy import special

from torchdyad.messages import InputError


def wald_table(estimates: pd.Series, errors: pd.Series, alpha: float) -> pd.DataFrame:
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1, as in 0.05 for 95% intervals, not {alpha}.")
    z = estimates / errors
    margin = special.ndtri(1 - alpha / 2) * errors
    columns = {"estimate": estimates, "std_error": errors, "z": z, "p_value": 2 * special.ndtr(-z.abs())}
    return pd.DataFrame(columns | {"ci_low": estimates - margin, "ci_high": estimates + margin})
