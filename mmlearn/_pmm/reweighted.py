"""The default map for penalties with a kink at zero: reweighted ℓ1, with exact zeros.

The penalty is majorized by its tangent in |w|, and the resulting weighted lasso is lowered by one
Newton step on a working set of columns.

With the coefficients' signs fixed the penalty is linear, and the model is a quadratic on an
orthant. Newton's step on the free coefficients is projected onto the orthant; those that land on
its faces are held at zero, and the rest are solved for again.
"""

from dataclasses import dataclass

import numpy as np

from mmlearn._common.typing import Floats, Indices
from mmlearn._pmm.design import Block, gather, row_squares
from mmlearn._pmm.hessian import Hessian, make_hessian
from mmlearn._pmm.risk import Descent, Iterate, convexified, least_subgradient
from mmlearn._pmm.search import Move, backtrack
from mmlearn._pmm.terms import KinkedPenalty, Taylor

_LEAST_NEWCOMERS = 10
_MAX_FACES = 30
# A share of the penalty's own stiffness, which keeps steps finite where the loss is flat.
_DAMPING = 1e-6


class ReweightedDescent(Descent[KinkedPenalty]):
    def step(self, point: Iterate) -> Iterate:
        risk, w = self.risk, point.theta[:-1]
        l1_weights = risk.penalty.l1_weights(w)
        move, slope = l1_newton_move(risk.design.blocks, w, l1_weights, point.gradient, point.rows)
        return risk.accept(backtrack(risk.evaluate, point, move, slope)[0])


def l1_newton_move(
    blocks: list[Block],
    w: Floats,
    l1_weights: Floats,
    gradient: Floats,
    rows: Taylor,
    *,
    intercept: bool = True,
) -> tuple[Move, float]:
    """Return a move of the blocks' coefficients w and of the intercept, and the slope along it.

    `gradient` and `rows` describe the loss; the gradient ends with the intercept's entry.
    """
    means = np.concatenate([block.means for block in blocks])
    scales = np.concatenate([block.scales for block in blocks])
    columns = _working_set(w, gradient[:-1] - means * gradient[-1], l1_weights, scales)
    matrix = gather(blocks, columns)
    row_sizes = row_squares(matrix, scales[columns] ** -2)
    hessian = make_hessian(matrix, convexified(rows), row_sizes, intercept=intercept)
    centred = gradient[columns] - hessian.means * gradient[-1]
    model = _OrthantModel(hessian, centred, w[columns], l1_weights[columns], scales[columns])
    change, slope = model.descend()
    theta, offset = np.zeros_like(gradient), -gradient[-1] / hessian.total
    theta[columns], theta[-1] = change, offset - hessian.means @ change
    return Move(theta, matrix @ change + theta[-1]), slope + offset * gradient[-1]


def _working_set(w: Floats, gradient: Floats, l1_weights: Floats, scales: Floats) -> Indices:
    """Return the nonzero coefficients, and the zeros that would leave zero most steeply."""
    chosen = w != 0
    pulls = np.where(chosen, 0.0, np.abs(gradient) - l1_weights) / scales
    newcomers = np.flatnonzero(pulls > 0)
    room = max(_LEAST_NEWCOMERS, np.count_nonzero(chosen))
    chosen[newcomers[np.argsort(-pulls[newcomers], kind="stable")[:room]]] = True
    return np.flatnonzero(chosen)


@dataclass(frozen=True)
class _OrthantModel:
    """gradientᵀd + dᵀ hessian d / 2 + Σ l1_weights |w + d|, on a working set."""

    hessian: Hessian
    gradient: Floats
    w: Floats
    l1_weights: Floats
    scales: Floats

    def descend(self) -> tuple[Floats, float]:
        """Return a step d that lowers the model and flips no sign, and the slope along it."""
        slopes = least_subgradient(self.gradient, self.w, self.l1_weights)
        signs = np.where(self.w == 0, -np.sign(slopes), np.sign(self.w))
        damping = _DAMPING * self.l1_weights / (np.abs(self.w) + 1 / self.scales)
        position, residual, free = self.w, slopes, signs != 0
        for _ in range(_MAX_FACES):
            newton = self.hessian.solve(-residual, np.where(free, damping, np.inf))
            if not (signs * (position + newton) < 0).any():
                position = position + newton
                break
            position = self._project(position, newton, signs, residual)
            free &= (position != 0) | (signs * newton > 0)
            residual = slopes + self.hessian.multiply(position - self.w)
        return position - self.w, float(slopes @ (position - self.w))

    def _project(self, position: Floats, newton: Floats, signs: Floats, residual: Floats) -> Floats:
        """Follow the projected step as far as lowers the model: to the first face, at least."""
        reach = np.full_like(position, np.inf)
        np.divide(-position, newton, out=reach, where=signs * newton < 0)
        first = reach.min()
        lengths = np.geomspace(1, first, 4)[:-1] if first > 0 else ()
        for length in lengths:
            target = np.where(reach <= length, 0.0, position + length * newton)
            change = target - position
            if change @ (residual + self.hessian.multiply(change) / 2) < 0:
                return target
        return np.where(reach <= first, 0.0, position + first * newton)
