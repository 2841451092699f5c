"""What a network is: node ids, ties, attributes and unobserved dyads. Nothing here imports torch."""
