"""Runs of a model in other threads, processes and machines. No statistics."""
