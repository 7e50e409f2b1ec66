"""Rare-failure probabilities of stochastic simulators written as Pyro models."""
