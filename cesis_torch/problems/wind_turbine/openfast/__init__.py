"""The real TurbSim and OpenFAST programs as a simulator."""

from cesis_torch.problems.wind_turbine.openfast.adapter import OpenFAST

__all__ = ["OpenFAST"]
