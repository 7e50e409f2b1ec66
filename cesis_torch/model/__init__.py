"""A Pyro model as a simulator. This is the core's only use of effect handlers."""
