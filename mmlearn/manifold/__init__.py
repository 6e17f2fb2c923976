"""Multidimensional scaling."""

from mmlearn._common.public import publish as _publish
from mmlearn.manifold._mds import StressMDS

__all__ = ["StressMDS"]

_publish(__name__)
