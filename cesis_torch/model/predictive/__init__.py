"""The effect handlers behind ``posterior_predictive``."""
