"""Data, and definitions written without the package, for the covariance tests."""

import numpy as np

KINDS = ["mixed", "wide", "correlated", "units", "duplicates"]


def make_data(kind, seed=0, n_features=10):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(5 if kind == "wide" else 60, n_features))
    if kind == "correlated":
        return rng.normal(size=(len(X), 1)) + 0.1 * X
    X = X @ (np.eye(n_features) + 0.4 * rng.normal(size=(n_features, n_features)))
    if kind == "duplicates":
        X[:, 1] = X[:, 0]
    return X * np.logspace(-2, 3, n_features) if kind == "units" else X


def chain(n_samples, n_features, seed=0):
    """Rows whose true graph is a path."""
    X = np.random.default_rng(seed).normal(size=(n_samples, n_features))
    for j in range(1, n_features):
        X[:, j] += 0.7 * X[:, j - 1]
    return X


def covariance(X):
    return np.atleast_2d(np.cov(X.T, bias=True))


def objective(S, precision, alpha=0.0):
    log_det = 2 * np.log(np.linalg.cholesky(precision).diagonal()).sum()
    upper = np.triu(precision, 1)
    penalties = np.broadcast_to(alpha, S.shape)[upper != 0] @ np.abs(upper[upper != 0])
    return np.vdot(S, precision) - log_det + 2 * penalties


def stationarity(S, precision, alpha):
    """The largest violation of the optimality conditions, on the scale of correlations."""
    units = np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    bound = np.where(np.eye(len(S)), 0, alpha) / units
    residual = np.linalg.inv(precision * units) - S / units
    support = precision != 0
    on_support = residual[support] - bound[support] * np.sign(precision[support])
    return max(np.abs(on_support).max(), (np.abs(residual) - bound).max())


def assert_valid(model):
    """The precision is symmetric and positive definite, and the covariance is its inverse."""
    np.testing.assert_array_equal(model.precision_, model.precision_.T)
    np.testing.assert_array_equal(model.covariance_, model.covariance_.T)
    scale = np.sqrt(model.covariance_.diagonal())
    units = np.outer(scale, scale)
    assert np.linalg.eigvalsh(model.precision_ * units)[0] > 0
    product = (model.precision_ * units) @ (model.covariance_ / units)
    np.testing.assert_allclose(product, np.eye(len(scale)), atol=1e-7)
