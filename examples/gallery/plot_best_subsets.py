"""
Best subsets against the lasso
==============================

Five of 200 correlated features have an effect. Cross-validation makes the lasso keep many others,
to offset its shrinkage. The best subset needs no such help.
"""

import matplotlib.pyplot as plt
import numpy as np

from mmlearn.linear_model import L0RegressionCV, LassoCV

rng = np.random.default_rng(0)
X = rng.normal(size=(80, 200)) + 0.7 * rng.normal(size=(80, 1))
truth = np.zeros(200)
truth[20::40] = [2, -1.5, 1, -1, 1.5]
y = X @ truth + rng.normal(size=80)

models = [LassoCV(), L0RegressionCV(10, rule="1se", random_state=0)]
figure, axes = plt.subplots(2, sharex=True, sharey=True, layout="constrained")
for model, ax in zip(models, axes, strict=True):
    chosen = np.flatnonzero(model.fit(X, y).coef_)
    ax.axhline(0, color="lightgray")
    ax.vlines(chosen, 0, model.coef_[chosen], label="fitted")
    ax.plot(
        np.flatnonzero(truth), truth[truth != 0], "o", color="C1", fillstyle="none", label="true"
    )
    ax.set(title=f"{type(model).__name__}: {len(chosen)} features", ylabel="coefficient")
axes[1].set_xlabel("feature")
axes[1].legend(loc="lower left")
plt.show()
