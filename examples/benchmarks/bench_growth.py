"""How each estimator's time and memory grow with its input."""

import time
from collections.abc import Callable, Iterator

import numpy as np
from harness import Row, benchmark, peak_allocation
from sklearn.base import BaseEstimator, clone

import mmlearn

Sample = tuple[np.ndarray, np.ndarray | None]


def linear(n_rows: int, n_columns: int = 100) -> Sample:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns)) + 0.5 * rng.normal(size=(n_rows, 1))
    return X, X[:, :10] @ np.linspace(1, -1, min(10, n_columns)) + rng.normal(size=n_rows)


def two_classes(n_rows: int) -> Sample:
    X, y = linear(n_rows)
    return X, np.sign(y)


def bowl(n_columns: int) -> Callable[[int], Sample]:
    def sample(n_rows: int) -> Sample:
        rng = np.random.default_rng(0)
        X = rng.random((n_rows, n_columns))
        return X, (X**2).sum(axis=1) + 0.2 * rng.normal(size=n_rows)

    return sample


def chain(n_columns: int) -> Sample:
    X = np.random.default_rng(0).normal(size=(1000, n_columns))
    for column in range(1, n_columns):
        X[:, column] = 0.6 * X[:, column - 1] + 0.8 * X[:, column]
    return X, None


def holed(n_rows: int) -> Sample:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 5)) @ rng.normal(size=(5, 100)) + rng.normal(size=(n_rows, 100))
    return np.where(rng.random(X.shape) < 0.7, np.nan, X), None


CASES: list[tuple[BaseEstimator, Callable[[int], Sample], int, str]] = [
    (mmlearn.Lasso(alpha=0.01), linear, 5000, "rows"),
    (mmlearn.LassoCV(), linear, 5000, "rows"),
    (mmlearn.L0Regression(random_state=0), linear, 5000, "rows"),
    (mmlearn.L0RegressionCV(random_state=0), linear, 1000, "rows"),
    (mmlearn.TukeyRegression(random_state=0), lambda n: linear(n, 10), 5000, "rows"),
    (mmlearn.LinearSVC(), two_classes, 5000, "rows"),
    (mmlearn.DistanceSVC(), two_classes, 5000, "rows"),
    (mmlearn.DistanceSVC(kernel="rbf"), two_classes, 1000, "rows"),
    (mmlearn.SigmoidSVC(), two_classes, 5000, "rows"),
    (mmlearn.LogPenaltyLogisticRegression(), two_classes, 5000, "rows"),
    (mmlearn.IsotonicRegression(), bowl(1), 100_000, "rows"),
    (mmlearn.MultiIsotonicRegression(), bowl(3), 1000, "rows"),
    (mmlearn.ConvexRegression(), bowl(3), 200, "rows"),
    (mmlearn.GraphicalLasso(alpha=0.1), chain, 100, "columns"),
    (mmlearn.GraphicalLassoCV(), chain, 20, "columns"),
    (mmlearn.SparsePrecision(), chain, 100, "columns"),
    (mmlearn.SparsePrecisionCV(), chain, 20, "columns"),
    (mmlearn.MatrixCompletion(rank=5, random_state=0), holed, 1000, "rows"),
    (mmlearn.StressMDS(), lambda n: linear(n, 10), 200, "rows"),
]


def measure(model: BaseEstimator, sample: Sample) -> tuple[float, float]:
    """Return seconds and peak MiB, from separate fits because tracing slows one down."""
    peak, _ = peak_allocation(lambda: clone(model).fit(*sample))
    started = time.perf_counter()
    clone(model).fit(*sample)
    return time.perf_counter() - started, peak / 2**20


@benchmark("growth", "Ten times the size")
def growth() -> Iterator[Row]:
    """One fit on simulated data, and one on ten times its rows or columns. Linear models and
    completion have 100 columns, Tukey's regression and scaling 10, and the shapes 1 or 3;
    covariance models have 1,000 rows. Memory is the peak that ``tracemalloc`` sees during the fit,
    which leaves out the input and BLAS's own buffers. Linear growth gives a factor of 10, and
    quadratic growth 100.
    """
    for model, simulate, size, axis in CASES:
        small, large = measure(model, simulate(size)), measure(model, simulate(10 * size))
        kernel = ", RBF" if getattr(model, "kernel", None) == "rbf" else ""
        yield {
            "Estimator": type(model).__name__ + kernel,
            "Larger size": f"{10 * size:,} {axis}",
            "Seconds": large[0],
            "Time factor": large[0] / small[0],
            "MiB": large[1],
            "Memory factor": large[1] / small[1],
        }
