"""Monotone regression in one or several features."""

from mmlearn._common.public import publish as _publish
from mmlearn.isotonic._multi import MultiIsotonicRegression
from mmlearn.isotonic._single import IsotonicRegression

__all__ = ["IsotonicRegression", "MultiIsotonicRegression"]

_publish(__name__)
