"""Constraint sets, and general solvers that return `scipy.optimize.OptimizeResult`."""

from mmlearn._common.public import publish as _publish
from mmlearn.optimize._convex_sets import (
    Ball,
    Box,
    IsotoneCone,
    L1Ball,
    NonnegativeOrthant,
    PSDCone,
    Simplex,
)
from mmlearn.optimize._linear_sets import AffineSubspace, Halfspace, Hyperplane
from mmlearn.optimize._nonconvex_sets import Integers, LowRank, Sparse, Sphere

__all__ = [
    "AffineSubspace",
    "Ball",
    "Box",
    "Halfspace",
    "Hyperplane",
    "Integers",
    "IsotoneCone",
    "L1Ball",
    "LowRank",
    "NonnegativeOrthant",
    "PSDCone",
    "Simplex",
    "Sparse",
    "Sphere",
]

_publish(__name__)
