import numpy as np

from mmlearn._common.typing import Floats

def sweep_dense(
    A: Floats, penalties: Floats, positive: bool, n_sweeps: int, coef: Floats, residual: Floats
) -> None: ...
def sweep_sparse(
    data: Floats,
    indices: np.ndarray,
    indptr: np.ndarray,
    root_weights: Floats,
    shifts: Floats,
    penalties: Floats,
    positive: bool,
    n_sweeps: int,
    coef: Floats,
    residual: Floats,
) -> None: ...
