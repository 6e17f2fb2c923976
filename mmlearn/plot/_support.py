"""What the displays share. matplotlib is imported only when something is drawn."""

from typing import TYPE_CHECKING, Any, TypeAlias

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

OptionalAxes: TypeAlias = "Axes | None"


def axes_or_new(ax: OptionalAxes) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("mmlearn.plot needs matplotlib: run `pip install matplotlib`.") from error
    return pyplot.subplots(layout="constrained")[1]


def final_step(estimator: BaseEstimator, attribute: str) -> BaseEstimator:
    """Find the fitted model within a search or a pipeline, and check that it has `attribute`."""
    estimator = getattr(estimator, "best_estimator_", estimator)
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1], attribute)
    check_is_fitted(estimator)
    if not hasattr(estimator, attribute):
        raise TypeError(f"This display needs {attribute}, which {type(estimator).__name__} lacks.")
    return estimator


def feature_labels(names: Any, n_features: int) -> list[str]:
    if names is None:
        return [f"x{column}" for column in range(n_features)]
    if len(names) != n_features:
        raise ValueError(f"feature_names has {len(names)} names for {n_features} features.")
    return [str(name) for name in names]
