"""Displays for fitted estimators. Drawing needs matplotlib, which is the `plot` extra."""

from mmlearn._common.public import publish as _publish
from mmlearn.plot._convergence import ConvergenceDisplay
from mmlearn.plot._path import CoefficientPathDisplay
from mmlearn.plot._precision import PrecisionGraphDisplay
from mmlearn.plot._shape import FittedShapeDisplay

__all__ = [
    "CoefficientPathDisplay",
    "ConvergenceDisplay",
    "FittedShapeDisplay",
    "PrecisionGraphDisplay",
]

_publish(__name__)
