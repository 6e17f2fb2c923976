"""Convex regression on one feature: an active-set method on the knots of a linear spline.

The fit is c + Σ bendₖ (x − xₖ)₊, with every bend nonnegative but perhaps the first, which is the
initial slope. The shortest subgradient at a point is the slope before it if that is positive, and
the slope after it if that is negative. So the slope s between points i and i + 1 costs

    α (wᵢ₊₁ s₊² + wᵢ s₋²).

An iteration takes linear time, and adds the most promising knot between every two present ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from mmlearn._common.typing import Floats, Indices
from mmlearn._engine import Control, Result, minimize
from mmlearn.convex._sample import Fit, Sample
from mmlearn.convex._spline import fit_spline


@dataclass(frozen=True)
class _Spline:
    """Knots, which end with the last point, the values there, and the slopes between them."""

    knots: Indices
    values: Floats
    slopes: Floats

    @property
    def bends(self) -> Floats:
        return np.diff(self.slopes, prepend=0.0)


@dataclass(frozen=True)
class _Iterate:
    """The best spline on its knots, and half the objective's derivative in each possible bend."""

    spline: _Spline
    fit: Fit
    derivatives: Floats
    gap: float


def solve_on_line(sample: Sample, control: Control) -> Result[Fit]:
    problem = _KnotSelection(sample)
    result = minimize(problem, problem.start(), control)
    return result.with_state(result.state.fit)


class _KnotSelection:
    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._x = sample.columns[0]
        self._spacings = np.diff(self._x)
        self._n_free = 1 - sample.n_monotone

    def start(self) -> _Iterate:
        knots = np.array([0] * self._n_free + [len(self._x) - 1])
        # No certificate is asked of the start: it is flat or straight, and cheap to improve on.
        return replace(self._assess(self._fit(knots, np.zeros(self._n_free))), gap=np.inf)

    def objective(self, state: _Iterate) -> float:
        return state.fit.objective

    def optimality(self, state: _Iterate) -> float:
        bound = max(state.fit.objective - state.gap, self._sample.scatter)
        return self._sample.relative_gap(state.fit.objective, bound)

    def step(self, state: _Iterate) -> _Iterate:
        knots = np.union1d(state.spline.knots, self._promising_knots(state))
        slopes = np.r_[0.0, state.spline.slopes][
            state.spline.knots.searchsorted(knots, "right")[:-1]
        ]
        for prune in (self._drop_all_concave, self._drop_first_to_vanish):
            following = self._assess(prune(knots, slopes))
            if following.fit.objective < state.fit.objective:
                return following
        # Short of the optimum, the second rule always descends. What is left is rounding.
        return replace(state, gap=0.0)

    def _promising_knots(self, state: _Iterate) -> Indices:
        edges = np.union1d(0, state.spline.knots)
        lowest = np.minimum.reduceat(state.derivatives, edges[:-1]).repeat(np.diff(edges))
        return np.flatnonzero((state.derivatives == lowest) & (lowest < 0))

    def _drop_all_concave(self, knots: Indices, slopes: Floats) -> _Spline:
        """Refit without the knots that bend the wrong way, until none does. It may not descend."""
        while True:
            spline = self._fit(knots, slopes)
            concave = self._concave_knots(spline)
            if not len(concave):
                return spline
            knots, slopes = np.delete(knots, concave), np.delete(spline.slopes, concave)

    def _drop_first_to_vanish(self, knots: Indices, slopes: Floats) -> _Spline:
        """Move towards the refit until a bend vanishes, and drop it (Lawson and Hanson's rule)."""
        while True:
            spline = self._fit(knots, slopes)
            concave = self._concave_knots(spline)
            if not len(concave):
                return spline
            bends = np.maximum(np.diff(slopes, prepend=0.0)[concave], 0)
            shares = bends / (bends - spline.bends[concave])
            slopes = slopes + shares.min() * (spline.slopes - slopes)
            vanished = concave[shares == shares.min()]
            knots, slopes = np.delete(knots, vanished), np.delete(slopes, vanished)

    def _concave_knots(self, spline: _Spline) -> Indices:
        return self._n_free + np.flatnonzero(spline.bends[self._n_free :] < 0)

    def _fit(self, knots: Indices, guess: Floats) -> _Spline:
        """Fit without constraints. The penalty depends on the slopes' signs, so these iterate."""
        sample, lengths = self._sample, np.diff(self._x[knots])
        if_falling = np.add.reduceat(sample.weights[:-1], knots[:-1])
        if_rising = np.add.reduceat(sample.weights[1:], knots[:-1])
        charged = np.where(guess > 0, if_rising, if_falling)
        for _ in range(20):
            stiffness = sample.alpha * charged / lengths**2
            values, rises = fit_spline(self._x, sample.targets, sample.weights, knots, stiffness)
            assumed, charged = charged, np.where(rises > 0, if_rising, if_falling)
            if sample.alpha == 0 or np.array_equal(assumed, charged):
                break
        return _Spline(knots, values, rises / lengths)

    def _assess(self, spline: _Spline) -> _Iterate:
        sample, x, weights = self._sample, self._x, self._sample.weights
        values = np.interp(x, x[spline.knots], spline.values)
        slopes = np.r_[0.0, spline.slopes].repeat(np.diff(spline.knots, prepend=0))
        rising, falling = np.maximum(slopes, 0), np.minimum(slopes, 0)
        subgradients = (np.r_[0.0, rising] + np.r_[falling, 0.0])[:, None]
        fit = Fit(values, subgradients, sample.objective(values, subgradients))

        in_slopes = self._spacings * _tail_sums(weights * (values - sample.targets))[1:]
        in_slopes += sample.alpha * (weights[1:] * rising + weights[:-1] * falling)
        derivatives = _tail_sums(in_slopes)
        # They vanish at the knots, so what is found there is rounding that has built up.
        drift = np.r_[derivatives[spline.knots[:-1]], 0.0]
        derivatives -= np.interp(x[:-1], x[spline.knots], drift)
        return _Iterate(spline, fit, derivatives, self._gap(derivatives))

    def _gap(self, derivatives: Floats) -> float:
        """Return the duality gap when the positive derivatives serve as multipliers."""
        shortfalls = np.minimum(derivatives, 0)
        pulls = np.diff(np.diff(shortfalls, append=0.0) / self._spacings, prepend=0.0, append=0.0)
        return float(pulls @ (pulls / self._sample.weights))


def _tail_sums(terms: Floats) -> Floats:
    return np.cumsum(terms[::-1])[::-1]
