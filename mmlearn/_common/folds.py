"""Folds for the estimators that cross-validate themselves."""

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from mmlearn._common.typing import Data, Indices, Matrix


class SplitterMixin:
    """Splits rows by `cv`, to which it routes metadata."""

    cv: Any

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the routing of ``fit``'s metadata, such as ``groups``, to the splitter.

        Returns
        -------
        MetadataRouter
            The routing.
        """
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=mapping)

    def _split(self, X: Matrix, y: Data, metadata: dict[str, Any]) -> list[tuple[Indices, Indices]]:
        """List each fold's training and test rows. `metadata` holds the keywords of `fit`."""
        routed = {}
        if get_config()["enable_metadata_routing"]:
            routed = process_routing(self, "fit", **metadata).splitter.split
        elif extra := sorted(set(metadata) - {"sample_weight"}):
            raise ValueError(
                f"Passing {extra} to {type(self).__name__}.fit is only supported if "
                "enable_metadata_routing=True, which sklearn.set_config sets."
            )
        rows = np.arange(X.shape[0])
        splits = check_cv(self.cv).split(X, y, **routed)
        folds = [(rows[train], rows[test]) for train, test in splits]
        if not folds:
            raise ValueError("cv gave no splits.")
        return folds
