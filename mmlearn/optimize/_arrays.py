"""Points, which may be arrays of any shape."""

import numpy as np
from scipy import linalg, sparse

from mmlearn._common.typing import Data, Floats


def as_floats(values: Data, name: str, *, allow_infinite: bool = False) -> Floats:
    """Return a float64 array, perhaps the caller's own. Cheap enough to run in every iteration."""
    if sparse.issparse(values):
        raise TypeError(f"{name} must be dense: call its toarray method.")
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or values is None:
            raise TypeError(f"got {'None' if values is None else array.dtype}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}.") from error
    if not array.size:
        raise ValueError(f"{name} is empty.")
    if not np.isfinite(array).all():
        if np.isnan(array).any():
            raise ValueError(f"{name} contains NaN.")
        if not allow_infinite:
            raise ValueError(f"{name} contains infinity.")
    return array


def length(x: Floats) -> float:
    """Return the Euclidean norm of all entries, without overflow or underflow."""
    return float(linalg.norm(np.ravel(x), check_finite=False))


def inner(a: Floats, b: Floats) -> float:
    return float(np.vdot(a, b))
