"""Convex and concave regression."""

from mmlearn._common.public import publish as _publish
from mmlearn.convex._regression import ConvexRegression

__all__ = ["ConvexRegression"]

_publish(__name__)
