"""What can be asked of a fit: its tables, tests, predictions, draws and saved form."""
