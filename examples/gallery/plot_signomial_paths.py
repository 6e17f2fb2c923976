"""
Three ways down a signomial's valley
====================================

The function f6 of Lange and Zhou has a narrow, curved valley. Their separated update follows it in
hundreds of small steps. Secants cut that to a few, and so do the Newton steps of the default.
"""

import matplotlib.pyplot as plt
import numpy as np

from mmlearn.optimize import minimize_signomial

coefs = np.array([1, 1, -2, -1, 5.25, -2, 4.5, 3, 3, -12.75])
exponents = np.array([[2, 2, 2, 2, 1, 2, 1, 2, 1, 1], [6, 4, 3, 2, 3, 1, 2, 0, 1, 0]]).T
start = np.array([1.0, 1.0])

grid = np.stack(np.meshgrid(np.linspace(0.8, 3.4, 200), np.linspace(0.01, 1.05, 200)), axis=-1)
heights = np.prod(grid[..., None, :] ** exponents, axis=-1) @ coefs

methods = {"Separated update": 0, "With two secants": 2, "Default": None}
_, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
for ax, (name, secants) in zip(axes, methods.items(), strict=True):
    steps = []
    result = minimize_signomial(coefs, exponents, start, secants=secants, callback=steps.append)
    path = np.array([start] + [step.x for step in steps])
    ax.contour(
        *grid.T, np.log(heights.T - result.fun + 0.01), levels=14, colors="0.8", linestyles="-"
    )
    ax.plot(*path.T, ".-")
    ax.set(title=f"{name}: {result.nit} iterations", xlabel="$x_1$")
axes[0].set_ylabel("$x_2$")
plt.show()
