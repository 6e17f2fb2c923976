"""Distance majorization for convex regression (Chi, Zhou and Lange, section 3.2.4).

Each constraint is a half-space. Projecting onto that of plane k and point j moves θⱼ up, θₖ down
and ξₖ along xₖ − xⱼ, all by

    rⱼₖ = (θₖ − θⱼ + ξₖ·(xⱼ − xₖ))₊ / (2 + ‖xⱼ − xₖ‖²).

A step minimises the objective plus μ times the summed squared distances to these projections.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from mmlearn._common.typing import Floats, Indices
from mmlearn._engine import BlockPool, Control, Penalized, Result, Schedule, distance_majorization
from mmlearn.convex._bounds import feasible_fit, lower_bound, shortest_slopes
from mmlearn.convex._envelope import row_blocks
from mmlearn.convex._sample import Fit, Sample
from mmlearn.convex._working_set import WorkingSet

# Bounding the optimum costs far more than a step, so it is done once in this many iterations.
_BOUND_EVERY = 25
_MAX_IMBALANCE = 3e-3


def solve_by_distance(sample: Sample, pool: BlockPool, control: Control) -> Result[Fit]:
    problem = _HalfSpaces(sample, pool)
    start = np.column_stack([sample.targets, np.zeros_like(sample.points)])
    # The engine averages over the sets, where the paper sums.
    mu = Schedule(problem.n_sets, 2.0, 1e12 * problem.n_sets, shift=problem.n_sets)
    result = distance_majorization(
        problem, start, control, mu=mu, secants=20, settled=problem.settled
    )
    gap, best = problem.tighten_bounds(result.state), problem.best
    best = replace(best, slopes=shortest_slopes(problem.neighbors, best.values, best.slopes))
    return replace(result.with_state(best), objective=best.objective, optimality=gap)


def estimate_memory(n: int, d: int) -> int:
    """Return the bytes needed to list the violated pairs, which at first are half of all."""
    return 8 * (4 * n * n + 20 * n * d + 20 * d * d)


class _HalfSpaces:
    """The constrained problem. A point has θ in its first column, and ξ in the others."""

    def __init__(self, sample: Sample, pool: BlockPool) -> None:
        n = len(sample.points)
        self._sample, self._pool, self._blocks = sample, pool, row_blocks(n, n)
        self._signs = slice(1, 1 + sample.n_monotone)
        self.n_sets = n * (n - 1 + sample.n_monotone)
        self.neighbors = WorkingSet.of_neighbors(sample, pool, 2 * sample.points.shape[1])
        self.best, self._lower_bound, self._n_calls = sample.flat_fit(), sample.scatter, 0

    def loss(self, x: Floats) -> float:
        return self._sample.objective(x[:, 0], x[:, 1:])

    def project(self, x: Floats) -> tuple[Floats, float]:
        points, moves = self._sample.points, np.zeros_like(x)

        def sum_block(planes: slice) -> tuple[Floats, float]:
            violations, steps = self._violations(x, planes)
            totals = steps.sum(axis=1)
            moves[planes, 0] = -totals
            moves[planes, 1:] = totals[:, None] * points[planes] - steps @ points
            return steps.sum(axis=0), float(np.vdot(violations, steps))

        lifts, squares = zip(*self._pool.map(sum_block, self._blocks), strict=True)
        wrong_signs = np.minimum(x[:, self._signs], 0)
        moves[:, 0] += sum(lifts)
        moves[:, self._signs] -= wrong_signs
        squared_distance = sum(squares) + float(np.vdot(wrong_signs, wrong_signs))
        return x + moves / self.n_sets, squared_distance / self.n_sets

    def minimize_surrogate(self, state: Penalized, weight: float) -> Floats:
        sample, masses = self._sample, 2 * self._sample.weights
        values, slopes = state.anchor[:, 0], state.anchor[:, 1:]
        values = values + masses / (masses + weight) * (sample.targets - values)
        slopes = slopes * (weight / (sample.alpha * masses + weight))[:, None]
        return np.column_stack([values, slopes])

    def settled(self, _: Penalized, state: Penalized) -> bool:
        """Say whether the gradients of loss and penalty cancel, as closely as the bounds meet.

        Small steps, the paper's test, do not show this: they shrink as μ rises, so μ runs away.
        """
        sample = self._sample
        pulls = np.column_stack([state.x[:, 0] - sample.targets, sample.alpha * state.x[:, 1:]])
        pulls *= 2 * sample.weights[:, None]
        imbalance = pulls + state.penalty * (state.x - state.anchor)
        allowed = min(_MAX_IMBALANCE, self._gap())
        return bool(np.linalg.norm(imbalance) <= allowed * np.linalg.norm(pulls))

    def optimality(self, state: Penalized) -> float:
        self._n_calls += 1
        if self._n_calls % _BOUND_EVERY == 0:
            return self.tighten_bounds(state)
        return self._gap()

    def tighten_bounds(self, state: Penalized) -> float:
        """Update the best fit and the lower bound, and return their relative gap."""
        fit = feasible_fit(self.neighbors, state.x[:, 0], state.x[:, 1:])
        self.best = min(self.best, fit, key=lambda each: each.objective)

        def list_violated(planes: slice) -> tuple[Indices, Indices, Floats]:
            wrong_signs = np.maximum(-state.x[planes, self._signs], 0)
            steps = np.hstack([self._violations(state.x, planes)[1], wrong_signs])
            rows, targets = np.nonzero(steps)
            return planes.start + rows, targets, steps[rows, targets]

        lists = zip(*self._pool.map(list_violated, self._blocks), strict=True)
        planes, targets, steps = map(np.concatenate, lists)
        violated = WorkingSet(self._sample, self._pool, planes, targets)
        bound = lower_bound(violated, steps * (state.penalty / self.n_sets / 2))
        self._lower_bound = max(self._lower_bound, bound)
        return self._gap()

    def _gap(self) -> float:
        return self._sample.relative_gap(self.best.objective, self._lower_bound)

    def _violations(self, x: Floats, planes: slice) -> tuple[Floats, Floats]:
        """Return the violations of some planes at every point, and the r that remove them."""
        points = self._sample.points
        heights = x[planes, 1:] @ points.T - x[:, 0]
        violations = np.maximum(heights - heights.diagonal(planes.start)[:, None], 0)
        return violations, violations / (2 + cdist(points[planes], points, "sqeuclidean"))
