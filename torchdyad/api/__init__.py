"""What users call: ``fit``, ``Fit``, ``load``, ``simulate``, ``statistics`` and ``noise_test``."""
