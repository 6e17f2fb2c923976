"""The lasso for several targets that share their features, as `lasso_path` defines it.

    minimise ½ ‖targets − B Zᵀ‖² + Σ penaltiesⱼ ‖B[:, j]‖

Arrays have a row for each target. Each step sweeps a working set by block coordinate descent. The
duality gap is that of the plain lasso, with lengths over targets in place of absolute values.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmlearn._common.typing import Floats, Indices
from mmlearn._engine import Control, Result, Secants, minimize, track
from mmlearn.linear_model._active_set import NOISE
from mmlearn.linear_model._coordinate import sweep_groups
from mmlearn.linear_model._design import WORK_PER_CALL, Design, largest, reciprocal
from mmlearn.linear_model._lasso_fit import LassoFit, LassoFitter
from mmlearn.linear_model._lasso_problem import pin_products
from mmlearn.linear_model._least_squares import LeastSquares, restate


@dataclass(frozen=True)
class _State:
    coef: Floats
    residual: Floats
    products: Floats


def fit_shared_path(
    fitter: LassoFitter, targets: Sequence[LeastSquares], alphas: Floats, warm: Floats | None
) -> list[Result[LassoFit]]:
    """Solve at each alpha in turn. The targets have one design, and no intercept."""
    design = targets[0].design
    y_scale = max((data.y_scale for data in targets if data.target.any()), default=1.0)
    stacked = np.array([data.target * (data.y_scale / y_scale) for data in targets])
    coef = np.zeros((len(targets), design.shape[1]))
    if warm is not None:
        coef += warm * design.scales / y_scale

    def fit_alpha(alpha: float) -> Result[LassoFit]:
        nonlocal coef
        penalties = fitter.penalties(design, y_scale, alpha)
        problem = _SharedLasso(design, stacked, penalties, y_scale**2)
        secants = Secants(3, lambda state: state.coef.ravel(), problem.restore)
        control = Control(fitter.tol, fitter.max_iter)
        run = minimize(problem, problem.state_at(coef), control, accelerator=secants)
        coef, gap = run.state.coef, run.optimality * run.objective
        used = np.flatnonzero(coef.any(axis=0))
        original = coef[:, used] * y_scale * reciprocal(design.scales[used])
        return restate(run, LassoFit(used, original, 0.0, gap))

    return track(fit_alpha, alphas.tolist(), "alpha")


class _SharedLasso:
    def __init__(self, design: Design, targets: Floats, penalties: Floats, unit: float) -> None:
        self._design, self._targets, self._penalties = design, targets, penalties
        self._unit = unit

    def state_at(self, coef: Floats) -> _State:
        used = np.flatnonzero(coef.any(axis=0))
        residual = self._targets - [self._design.combine(used, row[used]) for row in coef]
        return _State(coef, residual, self._correlate(residual))

    def restore(self, vector: Floats, like: _State) -> _State:
        """Keep the zeros of the last sweep, which an extrapolation would blur."""
        return self.state_at(np.where(like.coef, vector.reshape(like.coef.shape), 0))

    def step(self, state: _State) -> _State:
        columns = self._working_set(state)
        gram = np.asfortranarray(self._design.cross(columns, columns))
        part, products = (each.take(columns, axis=1) for each in (state.coef, state.products))
        n_sweeps = min(WORK_PER_CALL // (gram.size * len(part)) + 1, 50)
        sweep_groups(gram, self._penalties[columns], n_sweeps, part, products)
        coef = np.zeros(state.coef.shape)
        coef[:, columns] = part
        return self.state_at(coef)

    def objective(self, state: _State) -> float:
        penalty = self._penalties @ _lengths(state.coef)
        return self._unit * float(np.sum(state.residual**2) / 2 + penalty)

    def optimality(self, state: _State) -> float:
        theta, products = state.residual, state.products
        if len(free := np.flatnonzero(self._penalties == 0)):
            zeros = np.zeros(len(free))
            theta = np.array([pin_products(self._design, free, row, zeros) for row in theta])
            products = self._correlate(theta)
        pulls, noise = _lengths(products), 4 * NOISE * math.sqrt(np.sum(theta**2))
        violators = pulls > self._penalties + noise
        scale = (self._penalties[violators] / pulls[violators]).min(initial=1)
        penalty = self._penalties @ _lengths(state.coef)
        slack = penalty - scale * np.sum(state.coef * products)
        gap = np.sum((state.residual - scale * theta) ** 2) / 2 + max(slack, 0)
        return float(gap / (np.sum(state.residual**2) / 2 + penalty)) if gap > NOISE**2 else 0.0

    def _working_set(self, state: _State) -> Indices:
        used = state.coef.any(axis=0)
        scores = np.where(used, np.inf, _lengths(state.products) - self._penalties)
        return largest(scores, 2 * int(used.sum()) + 20)

    def _correlate(self, vectors: Floats) -> Floats:
        return np.array([self._design.correlate(row) for row in vectors])


def _lengths(rows: Floats) -> Floats:
    return np.linalg.norm(rows, axis=0)
