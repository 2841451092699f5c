"""What every layer may use: limits, thresholds, safe writes, and objects named in settings."""
