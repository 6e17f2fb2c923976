"""Assertions that tests of several families share."""

import numpy as np


def assert_descends(history):
    """The objective never rises by more than rounding."""
    history = np.asarray(history)
    assert history.ndim == 1
    assert np.isfinite(history).all()
    assert (np.diff(history) <= 1e-11 * np.abs(history).max()).all()
