"""The published CE-SIS algorithm."""

from cesis_torch.methods.classic.method import Classic

__all__ = ["Classic"]
