"""Rare-failure probabilities of stochastic simulators written as Pyro models."""

from cesis_torch.distributions import (
    GaussianCopula,
    Truncated,
    from_function,
    from_scipy,
    generator,
)
from cesis_torch.driver import estimate, expectation
from cesis_torch.loop.batch import Batch
from cesis_torch.loop.errors import SimulationError, StudyInterrupted
from cesis_torch.methods.adaptive import Adaptive
from cesis_torch.methods.classic import Classic
from cesis_torch.methods.crude import Crude
from cesis_torch.methods.splitting import Splitting
from cesis_torch.mixtures import GaussianMixture, StudentTMixture, fit_mixture
from cesis_torch.mixtures.subspace import SubspaceMixture
from cesis_torch.model import ModelError, current_seed, posterior_predictive, repeat_run
from cesis_torch.programs.folder import ProgramError
from cesis_torch.programs.program import Program
from cesis_torch.result import Result
from cesis_torch.storage.errors import (
    CheckpointError,
    CheckpointMismatchError,
)
from cesis_torch.study import Study
from cesis_torch.sweeping import Sweep, sweep

__all__ = [
    "Adaptive",
    "Batch",
    "CheckpointError",
    "CheckpointMismatchError",
    "Classic",
    "Crude",
    "GaussianCopula",
    "GaussianMixture",
    "ModelError",
    "Program",
    "ProgramError",
    "Result",
    "SimulationError",
    "Splitting",
    "StudentTMixture",
    "Study",
    "StudyInterrupted",
    "SubspaceMixture",
    "Sweep",
    "Truncated",
    "current_seed",
    "estimate",
    "expectation",
    "fit_mixture",
    "from_function",
    "from_scipy",
    "generator",
    "posterior_predictive",
    "repeat_run",
    "sweep",
]
