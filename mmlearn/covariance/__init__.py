"""Sparse precision matrices."""

from mmlearn._common.public import publish as _publish
from mmlearn.covariance._graphical_lasso import GraphicalLasso, graphical_lasso
from mmlearn.covariance._graphical_lasso_cv import GraphicalLassoCV
from mmlearn.covariance._sparse_precision import SparsePrecision
from mmlearn.covariance._sparse_precision_cv import SparsePrecisionCV

__all__ = [
    "GraphicalLasso",
    "GraphicalLassoCV",
    "SparsePrecision",
    "SparsePrecisionCV",
    "graphical_lasso",
]

_publish(__name__)
