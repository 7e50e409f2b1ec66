"""Inputs as engineers have them: SciPy's distributions, truncation, copulas and plain functions."""

from cesis_torch.distributions.copula import GaussianCopula
from cesis_torch.distributions.function import from_function
from cesis_torch.distributions.numpy_generator import generator
from cesis_torch.distributions.scipy_adapter import from_scipy
from cesis_torch.distributions.truncated import Truncated

__all__ = ["GaussianCopula", "Truncated", "from_function", "from_scipy", "generator"]
