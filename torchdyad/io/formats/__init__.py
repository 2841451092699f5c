"""File formats, each by its own specification. They give a table or a list of ties."""
