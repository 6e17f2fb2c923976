import numpy as np

from mmlearn._common.typing import Floats

def solve_rows(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: Floats,
    other: Floats,
    intercept: float,
    penalties: Floats,
    own: Floats,
) -> float: ...
def find_residuals(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: Floats,
    other: Floats,
    intercept: float,
    own: Floats,
) -> Floats: ...
