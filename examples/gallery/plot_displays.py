"""
The four displays
=================

Each display in :mod:`mmlearn.plot` is drawn with ``from_estimator``, on any matplotlib axes.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from mmlearn import ConvexRegression, DistanceSVC, LassoCV, SparsePrecision
from mmlearn.plot import (
    CoefficientPathDisplay,
    ConvergenceDisplay,
    FittedShapeDisplay,
    PrecisionGraphDisplay,
)

figure, axes = plt.subplots(2, 2, figsize=(11, 9), layout="constrained")

svm = DistanceSVC().fit(*load_breast_cancer(return_X_y=True))
ConvergenceDisplay.from_estimator(svm, ax=axes[0, 0])
axes[0, 0].set_title("An SVM on unscaled columns")

X, y = load_diabetes(return_X_y=True, as_frame=True)
CoefficientPathDisplay.from_estimator(LassoCV().fit(X, y), X, y, ax=axes[0, 1])
axes[0, 1].set_title("The lasso path, and the cross-validated alpha")

wine = load_wine(as_frame=True).data.rename(columns={"od280/od315_of_diluted_wines": "od280/od315"})
graph = SparsePrecision(n_edges=15).fit(wine)
PrecisionGraphDisplay.from_estimator(graph, ax=axes[1, 0])
axes[1, 0].set_title("Fifteen dependencies among measurements of wine")

pair = X[["bmi", "s5"]]
FittedShapeDisplay.from_estimator(ConvexRegression().fit(pair, y), pair, y, ax=axes[1, 1])
axes[1, 1].set_title("Diabetes progression as a convex function")

plt.show()
