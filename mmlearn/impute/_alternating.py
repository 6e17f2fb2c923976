"""Alternating ridge regressions for

    ½ Σ (x[i, j] − μ − a[i] − b[j] − U[i] · V[j])² + penalty(U, V, a, b)

over the observed entries. With one side fixed, each row of the other is a separate regression.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mmlearn._common.typing import Floats, Matrix
from mmlearn._engine import BlockPool, Control, Result, Secants, minimize
from mmlearn.impute._entries import Groups, row_indices, with_values
from mmlearn.impute._model import Model, Penalty, rebalance
from mmlearn.impute._ridge_rows import find_residuals, solve_rows

# About half a millisecond. Blocks depend on the data alone, so n_jobs cannot change a sum.
_WORK_PER_BLOCK = 4e6
_SECANTS = 3
_POWER_STEPS = 8
_WARM_UP_STAGES = 7
_STEPS_PER_STAGE = 2


class Side:
    """The rows of a CSR matrix, in blocks of about equal work."""

    def __init__(self, entries: Matrix, rank: int, pool: BlockPool) -> None:
        self.entries = entries
        self._pool = pool
        work = (entries.indptr + np.arange(len(entries.indptr)) * (rank + 20.0)) * (rank + 2) ** 2
        marks = np.linspace(0, work[-1], math.ceil(work[-1] / _WORK_PER_BLOCK) + 1)
        self._blocks = list(pairwise(np.unique(np.searchsorted(work, marks)).tolist()))

    def refit(self, own: Floats, other: Floats, intercept: float, penalties: Floats) -> float:
        """Solve every row of `own` in place, and return twice the decrease of the objective."""

        def solve(block: tuple[int, int]) -> float:
            rows = own[slice(*block)]
            return solve_rows(*self._arrays(*block), other, intercept, penalties, rows)

        return sum(self._pool.map(solve, self._blocks))

    def sum_residuals(self, model: Model) -> Floats:
        """Return the sum of the residuals, and of their squares."""

        def add_up(block: tuple[int, int]) -> tuple[float, float]:
            rows = model.rows[slice(*block)]
            residuals = find_residuals(*self._arrays(*block), model.columns, model.intercept, rows)
            return residuals.sum(), residuals @ residuals

        return np.sum(self._pool.map(add_up, self._blocks), axis=0)

    def _arrays(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray, Floats]:
        return self.entries.indptr[start : stop + 1], self.entries.indices, self.entries.data


def fold_in(entries: Matrix, columns: Floats, penalties: Floats, pool: BlockPool) -> Floats:
    """Return the best [U, a] for any rows, given [V, b]."""
    side = Side(entries, columns.shape[1] - 1, pool)
    rows = np.zeros((entries.shape[0], columns.shape[1]))
    # The second pass removes the trace of the first one's damping.
    for _ in range(2):
        side.refit(rows, columns, 0.0, penalties)
    return rows


class Completion:
    """Standardised entries, arranged for passes over their rows and over their columns."""

    def __init__(self, entries: Matrix, rank: int, fit_bias: bool, pool: BlockPool) -> None:
        self.entries = entries
        self.rank = rank
        self.rows = Side(entries, rank, pool)
        self.columns = Side(entries.T.tocsr(), rank, pool)
        self.fit_bias = fit_bias
        self.column_summary = Groups.of_columns(entries, fit_bias)
        # What is left for the model to explain, and not so little that it is all rounding.
        self.variation = max(self.column_summary.squares.sum(), 1e-16 * max(entries.nnz, 1))

    def summarise_rows(self) -> Groups:
        """Summarise the rows of what the column means leave."""
        values = self.entries.data - self.column_summary.means[self.entries.indices]
        labels = row_indices(self.entries)
        return Groups.summarise(values, labels, self.entries.shape[0], self.fit_bias)

    def guess(self, random: np.random.RandomState) -> tuple[Model, float]:
        """Return a random start, and about the least penalty at which every factor vanishes.

        That penalty is the spectral norm of the residuals that the biases leave.
        """
        entries, means = self.entries, self.column_summary.means
        residuals = with_values(entries, entries.data - means[entries.indices])
        probe, norm = random.standard_normal(entries.shape[1]), 0.0
        for _ in range(_POWER_STEPS):
            probe = residuals.T @ (residuals @ probe)
            norm = float(np.linalg.norm(probe))
            probe /= norm or 1.0
        ceiling = max(math.sqrt(norm), 1e-8)
        V = random.standard_normal((len(means), self.rank)) * math.sqrt(ceiling / len(means))
        return self.model_with(np.c_[V, means]), ceiling

    def model_with(self, columns: Floats, intercept: float = 0.0) -> Model:
        return Model(np.zeros((self.entries.shape[0], self.rank + 1)), columns, intercept)


@dataclass(frozen=True)
class Sweep:
    """A model whose rows are optimal for its columns. `gain` is twice the last step's decrease."""

    model: Model
    objective: float
    mean_residual: float
    gain: float


class AlternatingRidge:
    """The problem at one penalty."""

    def __init__(self, data: Completion, penalty: Penalty) -> None:
        self._data = data
        self._penalty = penalty

    def solve(self, start: Model, control: Control) -> Result[Sweep]:
        # Only the columns are extrapolated; the rows follow from them.
        secants = Secants(_SECANTS, self._flatten, self._restore)
        return minimize(self, self.settle(start), control, accelerator=secants)

    def step(self, state: Sweep) -> Sweep:
        intercept = state.model.intercept + state.mean_residual
        model = rebalance(replace(state.model, intercept=intercept), self._penalty)
        gain = self._data.entries.nnz * state.mean_residual**2
        gain += self._data.columns.refit(
            model.columns, model.rows, model.intercept, self._penalty.on_columns(model.rank)
        )
        return self.settle(model, gain)

    def objective(self, state: Sweep) -> float:
        return state.objective

    def optimality(self, state: Sweep) -> float:
        """The gradient's norm in the metric of the regressions, relative to the data's spread."""
        return math.sqrt(state.gain / self._data.variation)

    def settle(self, model: Model, gain: float = math.inf) -> Sweep:
        """Fit the rows to the columns, and evaluate the result."""
        model = replace(model, rows=model.rows.copy())
        gain += self._data.rows.refit(
            model.rows, model.columns, model.intercept, self._penalty.on_rows(model.rank)
        )
        total, squares = self._data.rows.sum_residuals(model)
        mean = total / max(self._data.entries.nnz, 1) if self._penalty.fit_bias else 0.0
        return Sweep(model, squares / 2 + self._penalty(model), mean, gain)

    def _flatten(self, state: Sweep) -> Floats:
        return np.append(state.model.columns, state.model.intercept)

    def _restore(self, vector: Floats, like: Sweep) -> Sweep:
        columns = vector[:-1].reshape(like.model.columns.shape)
        return replace(self.settle(Model(like.model.rows, columns, vector[-1])), gain=like.gain)


def revive(model: Model, penalty: float) -> Model:
    """Give every direction of V enough length to grow, should a lower penalty now call for it.

    A vanished factor is a stationary point. But while it faded, the sweeps were a power iteration
    on the residuals, so it already points the best way.
    """
    directions, lengths, axes = np.linalg.svd(model.columns[:, :-1], full_matrices=False)
    V = (directions * np.maximum(lengths, math.sqrt(penalty))) @ axes
    return replace(model, columns=np.c_[V, model.columns[:, -1]])


def warm_up(data: Completion, penalty: Penalty, random: np.random.RandomState) -> Model:
    """Approach a weak penalty through stronger ones, which have fewer poor local minima."""
    model, ceiling = data.guess(random)
    for stage in range(1, _WARM_UP_STAGES + 1):
        strength = ceiling / 4**stage
        if strength < 2 * penalty.factors:
            break
        problem = AlternatingRidge(data, replace(penalty, factors=strength))
        state = problem.settle(revive(model, strength))
        for _ in range(_STEPS_PER_STAGE):
            state = problem.step(state)
        model = state.model
    return revive(model, min(penalty.factors, ceiling))
