"""The methods that the CE-SIS paper compares with, as ``method=`` choices."""

from cesis_torch.baselines.metamodels import GEVSpline, NormalSpline, QuadraticLogistic
from cesis_torch.baselines.sis import Metamodel, MetamodelSIS, OptimalSIS

__all__ = [
    "GEVSpline",
    "Metamodel",
    "MetamodelSIS",
    "NormalSpline",
    "OptimalSIS",
    "QuadraticLogistic",
]
