"""The default for a program that is not convex: majorize it by convex ones.

With σ so large that P + σI is positive definite, f(u) + (σ / 2) ‖u − x‖² is a convex majorizer. Its
minimum over the constraints is followed by two safeguarded extras: an exact search along the step,
and a jump to the minimum of the face reached. The limit is a stationary point.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mmlearn._common.typing import Floats
from mmlearn._engine import Control, minimize
from mmlearn.optimize._interior_point import INNER_CONTROL, find_interior, solve_convex
from mmlearn.optimize._kkt import KKTSystem, plan_factors
from mmlearn.optimize._program import Program, Progress, Run
from mmlearn.optimize._result import Code

_NEGLIGIBLE = 1e-11


def convexifying_shift(program: Program) -> float:
    """Return 0 if P is positive semidefinite to rounding, or else a σ under twice the least."""
    diagonal, row_sums = program.P.diagonal(), abs(program.P).sum(axis=1)
    if (2 * diagonal >= row_sums).all():
        return 0.0
    factors = plan_factors(program.P, program.max_memory)
    if factors.factor(diagonal + _NEGLIGIBLE * row_sums + (row_sums == 0)) == 0:
        return 0.0
    low, high = _NEGLIGIBLE * row_sums[row_sums > 0].min(), 1.01 * row_sums.max()
    while high > 1.5 * low:
        middle = np.sqrt(low * high)
        low, high = (low, middle) if factors.factor(diagonal + middle) == 0 else (middle, high)
    return float(1.1 * high)


def solve_indefinite(program: Program, shift: float, x0: Floats | None, control: Control) -> Run:
    interior = find_interior(program)
    if interior.best.error > INNER_CONTROL.tol:
        return replace(interior, best=program.assess(interior.best.x, interior.best.z))
    if x0 is None:
        start = (interior.x + _project(program, interior.x + program.generic_offset())) / 2
    else:
        start = _project(program, x0)
    first = Progress(program.assess(start, np.zeros_like(program.b)), None)
    result = minimize(_ConvexMajorization(program, shift), first, replace(control, patience=5))
    return Run(result.state.best, result.state.verdict, result)


def _project(program: Program, x: Floats) -> Floats:
    nearest = replace(program, P=sparse.eye_array(len(x), format="csr"), q=-x)
    return solve_convex(KKTSystem(nearest), INNER_CONTROL).best.x


class _ConvexMajorization:
    def __init__(self, program: Program, shift: float) -> None:
        self._program, self._shift = program, shift
        self._convex_P = program.P + shift * sparse.eye_array(len(program.q), format="csr")
        self._faces = KKTSystem(program)

    def objective(self, state: Progress) -> float:
        return self._program.objective(state.x)

    def optimality(self, state: Progress) -> float:
        return state.optimality

    def step(self, state: Progress) -> Progress:
        program, x = self._program, state.x
        surrogate = replace(program, P=self._convex_P, q=program.q - self._shift * x)
        solved = solve_convex(KKTSystem(surrogate), INNER_CONTROL).best
        direction = solved.x - x
        length = self._search(solved.x, direction)
        if length == np.inf:
            return Progress(state.best, Code.UNBOUNDED)
        moved = program.assess(solved.x + length * direction, solved.z)
        jumped = self._faces.polish(moved)
        value = program.objective(moved.x)
        lower = program.objective(jumped.x) <= value + _NEGLIGIBLE * abs(value)
        return Progress(jumped if lower and jumped.error <= INNER_CONTROL.tol else moved, None)

    def _search(self, x: Floats, direction: Floats) -> float:
        """Return how many further multiples of `direction` are feasible and lower the objective."""
        program, size = self._program, np.abs(direction).max()
        slope = program.gradient(x) @ direction
        if not (slope < 0 and size > 1e-6 * np.abs(x).max()):
            return 0.0
        curvature = direction @ (program.P @ direction)
        drift = np.abs(program.clip_inequalities(program.A @ direction))
        limiting = drift > _NEGLIGIBLE * size
        slack = np.maximum(program.b - program.A @ x, 0)
        feasible = (slack[limiting] / drift[limiting]).min(initial=np.inf)
        bends_up = curvature > 1e-14 * np.abs(direction) @ (abs(program.P) @ np.abs(direction))
        return float(min(feasible, -slope / curvature if bends_up else np.inf))
