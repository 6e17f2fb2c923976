import math

import numpy as np
import pytest

from mmlearn._engine import Control, Secants, Status, iterate, minimize


class Quadratic:
    """Gradient steps on ½ xᵀAx − bᵀx, of the length that majorizes it."""

    def __init__(self, curvatures):
        self.a = np.asarray(curvatures, dtype=float)
        self.solution = 1 / self.a

    def step(self, x):
        return x - (self.a * x - 1) / self.a.max()

    def objective(self, x):
        return x @ (self.a * x) / 2 - x.sum()

    def optimality(self, x):
        return np.abs(self.a * x - 1).max()


class Scripted:
    """Walks through a list of objectives, and is never optimal."""

    def __init__(self, *values):
        self.values = values

    def step(self, index):
        return min(index + 1, len(self.values) - 1)

    def objective(self, index):
        return self.values[index]

    def optimality(self, index):
        return 1.0


def test_converges_with_a_descending_history():
    problem = Quadratic([1, 5])
    result = minimize(problem, np.zeros(2), Control(1e-10, 1000))
    assert result.converged
    assert len(result.history) == result.n_iter + 1
    assert np.diff(result.history).max() <= 1e-15
    np.testing.assert_allclose(result.state, problem.solution)


def test_an_optimal_start_takes_no_step():
    problem = Quadratic([1, 2])
    assert minimize(problem, problem.solution, Control(1e-10, 10)).n_iter == 0


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_secants_cut_the_iterations_in_any_units(scale):
    problem = Quadratic(scale * np.array([1, 30, 1000]))
    plain = minimize(problem, np.zeros(3), Control(1e-6, 10**5))
    fast = minimize(problem, np.zeros(3), Control(1e-6, 10**5), accelerator=Secants(3))
    assert plain.converged
    assert fast.converged
    assert fast.n_iter < plain.n_iter / 100


def test_an_extrapolation_uphill_is_dropped():
    problem = Quadratic([1, 5])
    saboteur = Secants(2, restore=lambda vector, like: vector + 100)
    result = minimize(problem, np.zeros(2), Control(0, 1), accelerator=saboteur)
    np.testing.assert_array_equal(result.state, problem.step(problem.step(np.zeros(2))))


@pytest.mark.parametrize(
    ("last", "status"),
    [
        (2.5, Status.ASCENT),
        (2 + 1e-10, Status.STALLED),
        (math.nan, Status.NON_FINITE),
        (-math.inf, Status.NON_FINITE),
    ],
)
def test_a_bad_step_is_refused(last, status):
    result = minimize(Scripted(3.0, 2.0, last), 0, Control(0, 10))
    assert (result.status, result.state, result.history.tolist()) == (status, 1, [3, 2])


def test_rises_are_allowed_on_request():
    result = minimize(Scripted(1.0, 2.0, 3.0), 0, Control(0, 2), monotone=False)
    assert (result.status, result.objective) == (Status.MAX_ITER, 3)


def test_a_fixed_point_short_of_tol_stalls():
    result = minimize(Scripted(1.0), 0, Control(0, 1000, patience=5))
    assert (result.status, result.n_iter) == (Status.STALLED, 6)


def test_an_infeasible_start_stays_out_of_the_history():
    assert minimize(Scripted(math.inf, 1.0), 0, Control(0, 1)).history.tolist() == [1]


def test_an_objective_that_is_never_finite_raises():
    with pytest.raises(ValueError, match="rescale"):
        minimize(Scripted(math.inf), 0, Control(0, 5))


def test_a_callback_stops_the_run():
    control = Control(0, 10, callback=lambda point: point.objective < 2)
    result = minimize(Scripted(3.0, 2.0, 1.0, 0.0), 0, control)
    assert (result.status, result.n_iter) == (Status.STOPPED, 2)


def test_a_criterion_sees_successive_points():
    def decrease(previous, current):
        return previous.objective - current.objective if previous else math.inf

    assert iterate(Scripted(9.0, 5.0, 4.5, 0.0), 0, Control(1, 10), decrease).objective == 4.5
