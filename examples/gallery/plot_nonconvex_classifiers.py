"""
What nonconvex classifiers buy
==============================

Left: a few distant rows have the wrong label. They drag the hinge loss's boundary towards them,
while the bounded loss of :class:`~mmlearn.svm.SigmoidSVC` lets them go.

Right: four of 300 features matter.
:class:`~mmlearn.linear_model.LogPenaltyLogisticRegression` finds them and keeps them near their
true size, where ridge regression spreads the weight over all features.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LogisticRegression

from mmlearn import LinearSVC, LogPenaltyLogisticRegression, SigmoidSVC

rng = np.random.default_rng(0)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

X = rng.normal(size=(200, 2))
y = X[:, 1] > 0
X[:14], y[:14] = rng.normal([5, 3], 0.4, size=(14, 2)), False
left.scatter(*X.T, c=y, cmap="coolwarm", s=12)
for model, style in [(LinearSVC(loss="hinge"), "k--"), (SigmoidSVC(), "k-")]:
    model.fit(X, y)
    ends = np.array([-3, 6])
    heights = -(model.intercept_ + model.coef_[0, 0] * ends) / model.coef_[0, 1]
    left.plot(ends, heights, style, label=type(model).__name__)
left.set(title="Wrong labels far from the boundary", xlabel="feature 1", ylabel="feature 2")
left.legend(loc="lower right")

X = rng.normal(size=(250, 300))
features, truth = [40, 110, 180, 250], [2.0, -2.0, 1.5, -1.5]
y = X[:, features] @ truth + rng.logistic(size=250) > 0
right.plot(LogisticRegression(C=0.1).fit(X, y).coef_[0], ".", color="0.7", label="ridge")
model = LogPenaltyLogisticRegression(alpha=0.7).fit(X, y)
right.plot(model.coef_[0], ".", label="log penalty")
right.plot(features, truth, "kx", label="truth")
right.set(title="More features than rows", xlabel="feature", ylabel="coefficient")
right.legend()
plt.show()
