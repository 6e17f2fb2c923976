"""
A support vector machine in any units
=====================================

The columns of the breast cancer data differ in size by five orders of magnitude. scikit-learn's
``LinearSVC`` stops far above the minimum of its objective, and more iterations are no cure.
mmlearn's reaches the minimum at its default settings.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn import svm
from sklearn.base import BaseEstimator
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning

import mmlearn

X, y = load_breast_cancer(return_X_y=True)


def objective(model: BaseEstimator) -> float:
    margins = (2 * y - 1) * model.fit(X, y).decision_function(X)
    penalty = (np.sum(model.coef_**2) + model.intercept_[0] ** 2) / 2
    return penalty + model.C * np.maximum(0, 1 - margins).sum()


models = {
    "scikit-learn": svm.LinearSVC(loss="hinge", random_state=0),
    "scikit-learn, 20 times the iterations": svm.LinearSVC(
        loss="hinge", max_iter=20_000, random_state=0
    ),
    "mmlearn": mmlearn.LinearSVC(loss="hinge"),
}
costs = np.logspace(-4, 2, 7)
_, ax = plt.subplots(layout="constrained")
for label, model in models.items():
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        ax.loglog(costs, [objective(model.set_params(C=C)) / C for C in costs], "o-", label=label)
ax.set(xlabel="C", ylabel="objective / C (lower is better)")
ax.legend()
plt.show()
