"""The default method. docs/method.md derives it."""

from cesis_torch.methods.adaptive.method import Adaptive

__all__ = ["Adaptive"]
