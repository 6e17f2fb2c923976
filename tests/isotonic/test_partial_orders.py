"""Isotonic regression on graphs and on several features."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import isotonic_regression
from sklearn.exceptions import ConvergenceWarning

from mmlearn import IsotonicRegression, MultiIsotonicRegression
from mmlearn.isotonic import _order
from mmlearn.optimize import project_isotonic
from tests.assertions import assert_descends


def max_min_formula(y, edges, weights):
    """The largest, over upper sets with the node, of the least mean on their lower parts."""
    sets = np.array(list(itertools.product([False, True], repeat=len(y))))
    uppers = sets[(sets[:, edges[:, 0]] <= sets[:, edges[:, 1]]).all(axis=1)]
    fit = []
    for node in range(len(y)):
        parts = uppers[uppers[:, node], None] & ~uppers[~uppers[:, node]]
        fit.append((parts @ (weights * y) / (parts @ weights)).min(axis=1).max())
    return fit


def optimum(y, edges, weights):
    x = cp.Variable(len(y))
    rule = x[edges[:, 0]] <= x[edges[:, 1]]
    return cp.Problem(cp.Minimize(weights @ cp.square(y - x)), [rule]).solve("CLARABEL")


def ramp(n, d, seed=0, decimals=8):
    rng = np.random.default_rng(seed)
    X = rng.random((n, d)).round(decimals)
    return X, X.sum(axis=1) + 0.5 * rng.normal(size=n)


def test_small_graphs_match_the_max_min_formula():
    rng = np.random.default_rng(0)
    for trial in range(150):
        edges = rng.integers(7, size=(rng.integers(4, 12), 2))
        edges = np.sort(edges) if trial % 2 else edges
        y = rng.integers(4, size=7) / 10 if trial % 3 else rng.standard_cauchy(7)
        weights = 10 ** rng.uniform(-3, 3, 7) if trial % 5 else np.ones(7)
        result = project_isotonic(y, edges, weights)
        assert result.success
        assert_allclose(result.x, max_min_formula(y, edges, weights), atol=1e-10)
        assert (result.x[edges[:, 0]] <= result.x[edges[:, 1]]).all()


@pytest.mark.parametrize("seed", range(4))
def test_graphs_with_cycles_and_zero_weights(seed):
    rng = np.random.default_rng(seed)
    edges = np.r_[np.sort(rng.integers(200, size=(400, 2))), rng.integers(200, size=(20, 2))]
    y, weights = np.arange(200) / 100 + rng.normal(size=200), rng.integers(3, size=200)
    result = project_isotonic(y, edges, weights)
    assert result.fun == pytest.approx(optimum(y, edges, weights) / 2, rel=1e-7)
    assert result.fun == pytest.approx(weights @ (y - result.x) ** 2 / 2)
    assert (result.x[edges[:, 0]] <= result.x[edges[:, 1]]).all()
    assert result.history[-1] == result.fun
    assert_descends(result.history)


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_a_long_path_matches_pooling(scale):
    y = np.random.default_rng(0).normal(size=5000) + np.arange(5000) / 100
    path = sparse.eye_array(5000, k=1)
    assert_allclose(project_isotonic(scale * y, path).x / scale, isotonic_regression(y).x)


def test_a_cycle_ties_its_nodes_and_no_edges_change_nothing():
    assert_array_equal(project_isotonic([1, 2, 6, 9], {(0, 1), (1, 2), (2, 0)}).x, [3, 3, 3, 9])
    assert_array_equal(project_isotonic([0.3, 1e9, -0.1], []).x, [0.3, 1e9, -0.1])


def test_a_callback_can_stop_at_a_feasible_point():
    path = [(i, i + 1) for i in range(7)]
    result = project_isotonic(np.arange(8), path, callback=lambda state: state.nit == 1)
    assert not result.success
    assert_array_equal(result.x, [1.5] * 4 + [5.5] * 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [(0, 2)]), "from 0 to 1"),
        (([1, 2], [(-1, 0)]), "from 0 to 1"),
        (([1, 2], [(0, 0.5)]), "integers"),
        (([1, 2], [0, 1]), r"shape \(n_edges, 2\)"),
        (([1, 2], None), "edges must"),
        (([1, 2], sparse.eye_array(3)), "y has 2"),
        (([[1, 2]], []), "y must be a vector"),
        (([1, np.nan], []), "NaN"),
        (([1, 2], [], [1]), "weights has 1"),
        (([1, 2], [], [0, 0]), "not all zero"),
    ],
)
def test_bad_graphs_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        project_isotonic(*arguments)


@pytest.mark.parametrize(("d", "decimals"), [(2, 8), (3, 1), (6, 8)])
@pytest.mark.parametrize("tile", [100, 2048])
def test_covering_pairs_are_the_transitive_reduction(monkeypatch, d, decimals, tile):
    monkeypatch.setattr(_order, "_TILE", tile)
    rows = np.unique(ramp(300, d, decimals=decimals)[0], axis=0)
    below = (rows[:, None] <= rows).all(axis=2) - np.eye(len(rows))
    expected = np.argwhere((below > 0) & (below @ below == 0))
    assert sorted(np.transpose(_order.covering_pairs(rows, 100)).tolist()) == expected.tolist()


@pytest.mark.parametrize("increasing", [[True], [True, False], [False, True, True]], ids=str)
@pytest.mark.parametrize("decimals", [1, 8])
def test_the_fit_is_exact_and_predicts_by_its_rule(increasing, decimals):
    X, y = ramp(90, len(increasing), decimals=decimals)
    signs, weights = np.where(increasing, 1, -1), np.random.default_rng(1).lognormal(size=90)
    model = MultiIsotonicRegression(increasing).fit(X * signs, y, weights)
    fitted, edges = model.predict(X * signs), np.argwhere((X[:, None] <= X).all(axis=2))
    assert model.objective_ == pytest.approx(optimum(y, edges, weights), rel=1e-7)
    assert model.objective_ == pytest.approx(weights @ (y - fitted) ** 2, rel=1e-12)
    assert (fitted[edges[:, 0]] <= fitted[edges[:, 1]]).all()
    assert_descends(model.objective_history_)

    new = np.random.default_rng(2).uniform(-0.2, 1.2, (200, len(increasing)))
    clipped = new.clip(X.min(axis=0), X.max(axis=0))[:, None]
    low = np.where((clipped >= X).all(axis=2), fitted, fitted.min()).max(axis=1)
    high = np.where((clipped <= X).all(axis=2), fitted, fitted.max()).min(axis=1)
    scatter = np.cov(np.c_[X, y].T, aweights=weights)
    index = np.maximum(scatter[-1, :-1], 0) / scatter.diagonal()[:-1]
    trend = np.polyval(np.polyfit(X @ index, y, 1, w=weights**0.5), clipped[:, 0] @ index)
    assert_allclose(model.predict(new * signs), trend.clip(low, high))
    assert (model.predict((new + 0.05) * signs) >= model.predict(new * signs)).all()


def test_directions_can_be_inferred():
    X, y = ramp(200, 3)
    model = MultiIsotonicRegression(["auto", "auto", False]).fit(X * [1, -1, 1], y)
    assert_array_equal(model.increasing_, [True, False, False])


def test_a_constant_column_leaves_the_fit_on_one_feature():
    X, y = ramp(50, 1)
    model = MultiIsotonicRegression().fit(np.c_[np.ones(50), X], y)
    assert_allclose(model.predict(np.c_[np.zeros(50), X]), IsotonicRegression().fit_transform(X, y))


def test_an_early_stop_warns_and_bounds_the_optimum():
    X, y = ramp(300, 2)
    with pytest.warns(ConvergenceWarning, match="relative duality gap"):
        early = MultiIsotonicRegression(max_iter=3).fit(X, y)
    best = MultiIsotonicRegression().fit(X, y).objective_
    assert 0 < early.objective_ - early.dual_gap_ <= best < early.objective_


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"increasing": [True]}, "X has 2 features"),
        ({"increasing": [1, -1]}, "Got 1 instead"),
        ({"max_memory": 0.01}, "raise max_memory"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        MultiIsotonicRegression(**settings).fit(*ramp(100, 2))
