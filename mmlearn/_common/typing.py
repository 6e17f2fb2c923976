"""Names for the array types in signatures."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.RandomState | None

# scipy.sparse, pandas and polars have no common type, so these two only tell the reader.
Data: TypeAlias = Any
"""Input as the user gives it: an array, a list, a data frame or a sparse matrix."""
Matrix: TypeAlias = Any
"""Checked input: a numpy array, or a canonical `csr_array` or `csc_array`."""
