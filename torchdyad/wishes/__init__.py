"""The terms that a user asks for, by keywords or by a formula, in one form. Nothing here imports torch."""
