"""The released home of names that now live in ``cesis_torch.programs``."""

from cesis_torch.programs import Program, ProgramError, RunFolder

__all__ = ["Program", "ProgramError", "RunFolder"]
