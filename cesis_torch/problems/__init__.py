"""Ready-made Pyro models with known answers, for trying the library and for measuring it."""

from cesis_torch.problems.catalogue import SUITES, get, suite
from cesis_torch.problems.paper import ackley, cannamela
from cesis_torch.problems.problem import Problem

__all__ = ["SUITES", "Problem", "ackley", "cannamela", "get", "suite"]
