"""From what a source lists to the ties among known nodes."""
