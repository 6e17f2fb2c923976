"""Data, objectives and cvxpy's optima for the tests of the convex classifiers."""

import cvxpy as cp
import numpy as np


def make_classes(seed, n_samples=60, n_features=4, n_classes=2, noise=1.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_samples, n_features))
    scores = X @ rng.normal(size=(n_features, n_classes))
    y = (scores + noise * rng.normal(size=scores.shape)).argmax(axis=1)
    y[:n_classes] = range(n_classes)
    return X, y


def linear_objective(model, X, y, weights=1.0):
    """A two-class or Crammer-Singer LinearSVC's objective, from its public attributes."""
    scores = model.decision_function(X)
    penalized = np.ravel(model.coef_)
    if model.penalize_intercept:
        penalized = np.append(penalized, model.intercept_ / model.intercept_scaling)
    if scores.ndim == 2:
        own = np.eye(scores.shape[1])[y]
        losses = (scores + 1 - own).max(axis=1) - (scores * own).sum(axis=1)
    else:
        losses = np.maximum(0, 1 - (2 * y - 1) * scores) ** (1 if model.loss == "hinge" else 2)
    penalty = np.abs(penalized).sum() if model.penalty == "l1" else penalized @ penalized / 2
    return penalty + model.C * np.sum(weights * losses)


def linear_optimum(model, X, y, weights=1.0):
    """The least value of `linear_objective`, found on columns of equal size."""
    joint = model.multi_class == "crammer_singer"
    if not model.penalize_intercept:
        X = X - X.mean(axis=0)
    X = np.column_stack([X, np.full(len(X), model.intercept_scaling * model.fit_intercept)])
    sizes = np.maximum(np.abs(X).max(axis=0), 1)
    scaled = cp.Variable((X.shape[1], y.max() + 1 if joint else 1))
    scores = X / sizes @ scaled
    if joint:
        own = np.eye(y.max() + 1)[y]
        losses = cp.max(scores + 1 - own, axis=1) - cp.sum(cp.multiply(scores, own), axis=1)
    else:
        losses = cp.pos(1 - cp.multiply(2 * y - 1, scores[:, 0]))
        losses = losses if model.loss == "hinge" else cp.square(losses)
    penalized = np.diag(np.r_[np.ones(X.shape[1] - 1), model.penalize_intercept] / sizes) @ scaled
    penalty = cp.sum(cp.abs(penalized)) if model.penalty == "l1" else cp.sum_squares(penalized) / 2
    total = penalty + model.C * cp.sum(cp.multiply(weights, losses))
    return cp.Problem(cp.Minimize(total)).solve("CLARABEL")


def kernel_objective(model, kernel, X, y):
    """A two-class DistanceSVC's objective, from its public attributes."""
    coef, support = model.dual_coef_[0], X[model.support_]
    losses = np.maximum(0, 1 - (2 * y - 1) * model.decision_function(X))
    return coef @ kernel(support, support) @ coef / 2 + model.C * losses.sum()
