"""Support vector classifiers."""

from mmlearn._common.public import publish as _publish
from mmlearn.svm._distance_svc import DistanceSVC
from mmlearn.svm._linear_svc import LinearSVC
from mmlearn.svm._sigmoid import SigmoidSVC

__all__ = ["DistanceSVC", "LinearSVC", "SigmoidSVC"]

_publish(__name__)
