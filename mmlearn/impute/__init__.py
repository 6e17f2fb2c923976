"""Low-rank completion of matrices with missing entries."""

from mmlearn._common.public import publish as _publish
from mmlearn.impute._completion import MatrixCompletion

__all__ = ["MatrixCompletion"]

_publish(__name__)
