"""The ways in which a table can list ties."""
