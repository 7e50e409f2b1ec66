"""Mixture distributions, weighted EM, and the choice of their order."""

from cesis_torch.mixtures.categorical import CategoricalMixture
from cesis_torch.mixtures.distributions import GaussianMixture, Mixture, StudentTMixture
from cesis_torch.mixtures.em import Fit, Shrinkage, run_em
from cesis_torch.mixtures.fitting import fit_mixture
from cesis_torch.mixtures.order import cic, largest_order, select_order
from cesis_torch.mixtures.points import WeightedPoints

__all__ = [
    "CategoricalMixture",
    "Fit",
    "GaussianMixture",
    "Mixture",
    "Shrinkage",
    "StudentTMixture",
    "WeightedPoints",
    "cic",
    "fit_mixture",
    "largest_order",
    "run_em",
    "select_order",
]
