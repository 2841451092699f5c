"""The stages of a fit: learning, the pilot and its weights, the path, and cross-validation."""
