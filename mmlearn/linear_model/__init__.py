"""Sparse and robust linear models."""

from mmlearn._common.public import publish as _publish
from mmlearn.linear_model._log_penalty import LogPenaltyLogisticRegression

__all__ = ["LogPenaltyLogisticRegression"]

_publish(__name__)
