"""Support vector classifiers."""

from mmlearn._common.public import publish as _publish
from mmlearn.svm._sigmoid import SigmoidSVC

__all__ = ["SigmoidSVC"]

_publish(__name__)
