"""From selected terms to estimates with standard errors."""
