"""Outside programs as functions that a model can call."""

from cesis_torch.programs.folder import ProgramError, RunFolder
from cesis_torch.programs.program import Program

__all__ = ["Program", "ProgramError", "RunFolder"]
