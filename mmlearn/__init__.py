"""Scikit-learn compatible estimators fitted by majorization-minimization."""

from mmlearn import _check_build  # noqa: F401
from mmlearn._version import __version__ as __version__
from mmlearn.impute import MatrixCompletion

__all__ = ["MatrixCompletion"]
