"""What is computed from a path: the choice, its errors, predictions, checks, and the saved file."""
