"""Refuse data whose squares cannot be summed in float64."""

import numpy as np

from mmlearn._common.typing import Floats

SMALLEST, LARGEST = 1e-140, 1e140


def check_magnitude(values: Floats, name: str, *, lower_limit: bool) -> None:
    """Check the largest of `values`, ignoring NaN. New rows need no `lower_limit`."""
    largest = max(np.nanmax(values, initial=0.0), -np.nanmin(values, initial=0.0))
    if largest > LARGEST or (lower_limit and 0 < largest < SMALLEST):
        raise ValueError(
            f"The largest {name} has size {largest:.3g}, and its square is too near the limits "
            f"of float64. Rescale X to between {SMALLEST:g} and {LARGEST:g}."
        )
