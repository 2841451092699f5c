"""The file of a saved fit: a zip archive of ``fit.json`` and NumPy arrays, with no pickles."""
