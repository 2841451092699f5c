"""From files and objects to a network. Nothing here imports torch."""
