"""The paper's case study: blade loads of the NREL 5MW wind turbine."""

from cesis_torch.problems.wind_turbine.bank import stored_bank
from cesis_torch.problems.wind_turbine.models import bank_model, bank_problem, model
from cesis_torch.problems.wind_turbine.openfast import OpenFAST
from cesis_torch.problems.wind_turbine.rayleigh import TruncatedRayleigh
from cesis_torch.problems.wind_turbine.simulator import blade_loads

__all__ = [
    "OpenFAST",
    "TruncatedRayleigh",
    "bank_model",
    "bank_problem",
    "blade_loads",
    "model",
    "stored_bank",
]
