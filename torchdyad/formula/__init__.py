"""From keywords and ergm's formulas to the specifications of terms, and the columns that they use."""
