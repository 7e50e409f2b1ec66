"""The one loop of a study, driven by running the model or by ask and tell."""
