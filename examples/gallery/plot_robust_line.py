"""
A line through bad leverage points
==================================

A fifth of the rows are wrong in both the feature and the target. They capture least squares and
Huber's loss, but Tukey's biweight gives them no weight.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import HuberRegressor, LinearRegression

from mmlearn.linear_model import TukeyRegression

rng = np.random.default_rng(0)
X = rng.normal(size=(100, 1))
y = 2 * X[:, 0] + 0.5 * rng.normal(size=100)
X[:20], y[:20] = 7 + 0.5 * X[:20], rng.normal(-4, 1, 20)

tukey = TukeyRegression(random_state=0).fit(X, y)
_, ax = plt.subplots(layout="constrained")
ax.plot(X[~tukey.outliers_], y[~tukey.outliers_], ".", color="gray")
ax.plot(X[tukey.outliers_], y[tukey.outliers_], "x", color="gray", label="given no weight")
ends = np.array([[-3.0], [8.5]])
for model in (tukey, HuberRegressor().fit(X, y), LinearRegression().fit(X, y)):
    ax.plot(ends, model.predict(ends), label=type(model).__name__)
ax.set(xlabel="feature", ylabel="target", ylim=(-8, 8))
ax.legend()
plt.show()
