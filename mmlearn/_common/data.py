"""The one place where users' data becomes arrays.

`options` are those of `sklearn.utils.check_array`, with `dtype` float64 unless stated. Ask for
sparse input by format: "csr", "csc" or both. What comes back may share memory with the caller's
data, and may be read-only.
"""

import numbers
import sys
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from mmlearn._common.sparse import canonical, check_structure
from mmlearn._common.typing import Data, Floats, Matrix


def check_fit_X(estimator: BaseEstimator, X: Data, **options: Any) -> Matrix:
    """Check training data that has no target, and record its features on the estimator."""
    options.setdefault("dtype", np.float64)
    return _finish(validate_data(estimator, _prepare(X, "X"), **options))


def check_fit_Xy(
    estimator: BaseEstimator, X: Data, y: Data, *, y_numeric: bool, **options: Any
) -> tuple[Matrix, np.ndarray]:
    """Like `check_fit_X`. A numeric target comes back as float64."""
    options.setdefault("dtype", np.float64)
    X, y = validate_data(estimator, _prepare(X, "X"), _prepare(y, "y"), **options)
    if y_numeric:
        y = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
    return _finish(X), y


def check_new_X(estimator: BaseEstimator, X: Data, **options: Any) -> Matrix:
    """Check that the estimator is fitted, and that X has the features it was fitted on."""
    check_is_fitted(estimator)
    return check_fit_X(estimator, X, reset=False, **options)


def check_named_array(array: Data, name: str, **options: Any) -> Matrix:
    """Check any other array; errors call it `name`."""
    options.setdefault("dtype", np.float64)
    return _finish(check_array(_prepare(array, name), input_name=name, **options))


def check_sample_weight(sample_weight: Data, n_samples: int) -> Floats:
    """Return a new array of finite, nonnegative weights, not all zero. None gives ones."""
    if sample_weight is None:
        return np.ones(n_samples)
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_samples, sample_weight)
    weights = check_named_array(sample_weight, "sample_weight", ensure_2d=False, copy=True)
    if weights.shape != (n_samples,):
        raise ValueError(f"sample_weight has shape {weights.shape}, expected ({n_samples},).")
    if weights.min() < 0:
        raise ValueError(f"sample_weight is negative in row {weights.argmin()}.")
    if not weights.any():
        raise ValueError(
            "sample_weight is zero in every row: one weight at least must be positive."
        )
    return np.ascontiguousarray(weights)


def name_columns(estimator: BaseEstimator, columns: Any) -> str:
    """List a few columns for a message, by name if the estimator was fitted with names."""
    names = getattr(estimator, "feature_names_in_", None)
    labels = [str(j) if names is None else repr(str(names[j])) for j in columns[:10]]
    return ", ".join(labels) + (f" and {len(columns) - 10} more" if len(columns) > 10 else "")


def _prepare(data: Data, name: str) -> Data:
    if sparse.issparse(data):
        check_structure(data, name)
        return data
    return _replace_pandas_na(data)


def _replace_pandas_na(data: Data) -> Data:
    """Turn `pd.NA` among objects into NaN, which scikit-learn does for nullable columns only."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return data
    if isinstance(data, pandas.DataFrame | pandas.Series):
        dtypes = data.dtypes if data.ndim == 2 else [data.dtype]
        has_objects = any(pandas.api.types.is_object_dtype(dtype) for dtype in dtypes)
        if has_objects and data.isna().any(axis=None):
            return data.astype(object).where(data.notna(), np.nan)
    elif isinstance(data, np.ndarray) and data.dtype == object:
        return np.where(pandas.isna(data), np.nan, data)
    return data


def _finish(X: Matrix) -> Matrix:
    if sparse.issparse(X):
        return canonical(X)
    # Kernels need aligned memory, and a memmap would pass its class on to every result.
    return np.require(X, requirements=["ALIGNED", "ENSUREARRAY"])
