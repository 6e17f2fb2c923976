"""The lasso on a working set of columns.

Coordinate descent is cheap, but crawls when columns are nearly dependent. The active set method is
exact whatever the conditioning, at the price of a factorisation. So small problems go straight to
the second, and others get the first until it has cost as much as the second would.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from mmlearn._common.typing import Floats, Indices
from mmlearn._engine import Control, Point, Secants, iterate
from mmlearn._engine.tasks import raise_if_cancelled
from mmlearn.linear_model._active_set import ActiveSet
from mmlearn.linear_model._compress import dense_form
from mmlearn.linear_model._coordinate import sweep_dense, sweep_sparse
from mmlearn.linear_model._design import Design, SparseDesign, dot

# Work is counted in entries read. Below this much, a kernel is quicker than the Python around it.
_SMALL_WORK = 3 * 10**5
# The entries that a kernel may read before it lets Python see an interrupt.
_WORK_PER_CALL = 3 * 10**8
# A tableau may have this many entries, or half as many as the design if that is more.
_TABLEAU_ENTRIES = 2**23
_MAX_ROUNDS = 200


@dataclass(frozen=True)
class Subproblem:
    """Minimise ½ ‖residual − Z[:, columns] (b − coef)‖² + Σ penaltiesⱼ |bⱼ| over b."""

    design: Design
    columns: Indices
    penalties: Floats
    positive: bool
    coef: Floats
    residual: Floats

    def solve(self, precision: float, insist: bool) -> Floats:
        """Return b, exact or once no coordinate moves by `precision`. `insist` asks for exact."""
        n_rows, width = self.design.shape[0], len(self.columns)
        height = min(n_rows, width)
        room = max(_TABLEAU_ENTRIES, self.design.n_entries // 2)
        if height * width > room:
            return self._sweep(precision, math.inf)[0]
        # Factorisations read each entry about this much faster than sweeps do.
        exact_work = height * width * (height / 2 + n_rows / 20)
        if insist or exact_work <= 10 * _SMALL_WORK:
            return self._pivot(self.coef, self.residual)
        coef, residual, settled = self._sweep(precision, exact_work)
        return coef if settled else self._pivot(coef, residual)

    def _sweep(self, precision: float, max_work: float) -> tuple[Floats, Floats, bool]:
        sweeps = _Sweeps(self)
        rounds = min(max_work / (2 * sweeps.work) + 2, _MAX_ROUNDS)
        start = np.concatenate([self.coef, self.residual])
        control = Control(precision, int(rounds), patience=5)
        run = iterate(sweeps, start, control, sweeps.largest_move, accelerator=Secants(5))
        # An extrapolation blurs zeros, and one more sweep restores them.
        coef, residual = np.split(sweeps.step(run.state), [len(self.coef)])
        return coef, residual, run.converged

    def _pivot(self, coef: Floats, residual: Floats) -> Floats:
        order = np.argsort(-np.abs(coef), kind="stable")
        matrix, residual = dense_form(self.design, self.columns[order], residual)
        solution = np.empty(len(coef))
        solution[order] = solve_exactly(
            matrix, residual, coef[order], self.penalties[order], self.positive
        )
        return solution


def solve_exactly(
    matrix: Floats, residual: Floats, coef: Floats, penalties: Floats, positive: bool
) -> Floats:
    """Run the active set method on a dense problem. It is quickest with the nonzeros first."""
    tableau = np.column_stack([matrix, residual])
    if tableau.size * min(tableau.shape) > 10 * _SMALL_WORK:
        tableau = linalg.qr(tableau, mode="raw", overwrite_a=True, check_finite=False)[1]
    coef = coef.copy()
    active_set = ActiveSet(np.ascontiguousarray(tableau), coef, penalties, positive)
    # The bound guards against cycles caused by rounding.
    max_pivots = 20 * len(coef) + 100
    batch = min(_WORK_PER_CALL // tableau.size + 1, max_pivots)
    for _ in range(0, max_pivots, batch):
        if active_set.pivot(batch):
            break
        raise_if_cancelled()
    return coef


class _Sweeps:
    """Coordinate descent as a map on the coefficients followed by the residual."""

    def __init__(self, problem: Subproblem) -> None:
        self._problem, self._width = problem, len(problem.columns)
        design, columns = problem.design, problem.columns
        if isinstance(design, SparseDesign):
            matrix = *design.parts, design.root_weights, design.shifts
            self._kernel = partial(sweep_sparse, *matrix, columns)
        else:
            self._kernel = partial(sweep_dense, design.take(columns))
        entries = design.count_entries(columns) + self._width
        self._n_sweeps = min(_SMALL_WORK // entries + 1, 10)
        self.work = self._n_sweeps * entries + _SMALL_WORK

    def step(self, state: Floats) -> Floats:
        state = state.copy()
        coef, residual = state[: self._width], state[self._width :]
        problem = self._problem
        self._kernel(problem.penalties, problem.positive, self._n_sweeps, coef, residual)
        return state

    def objective(self, state: Floats) -> float:
        coef, residual = state[: self._width], state[self._width :]
        if self._problem.positive and coef.min() < 0:
            return math.inf
        return dot(residual, residual) / 2 + dot(self._problem.penalties, np.abs(coef))

    def largest_move(self, previous: Point[Floats] | None, current: Point[Floats]) -> float:
        if previous is None:
            return math.inf
        return float(np.abs(current.state[: self._width] - previous.state[: self._width]).max())
