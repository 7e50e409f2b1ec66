"""Models of ``s``, the chance of failure at a point. Each is a ``protocols.Surrogate``."""
