"""θ, the A_c, and the node features that turn them into the logits of dyads."""
