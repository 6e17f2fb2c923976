"""The default map for smooth penalties: block Newton directions, then a search of their span.

Each block minimises a convex quadratic model on its own. The model is the paper's surrogate as
the domains shrink to a point, with the loss's curvature cut off where it turns negative, and the
penalty replaced by the parabola that majorizes it. Where the paper shortens the blocks' steps by
Jensen's inequality, this map lowers the objective itself over the span of those steps, the
intercept and the last few moves. That needs no pass over X, as each direction brings its scores.
"""

from collections import deque

import numpy as np

from mmlearn._common.typing import Floats
from mmlearn._pmm.hessian import Hessian
from mmlearn._pmm.newton import newton_step, smooth_minimizer
from mmlearn._pmm.risk import Descent, Iterate, Risk, convexified
from mmlearn._pmm.search import Move, Trial, backtrack
from mmlearn._pmm.terms import SmoothPenalty

_REMEMBERED_MOVES = 3
_SEARCH_STEPS = 3
# The search ends after a step that gains what its quadratic model promised, to within this share.
_AS_PROMISED = 0.1
_LEAST_EIGENVALUE = 1e-8
# A costly Hessian is dropped once the rows' curvatures have changed by this share in all.
_STALE = 0.2
_SCORE_ACCURACY = 1e-11


class SubspaceDescent(Descent[SmoothPenalty]):
    def __init__(self, risk: Risk[SmoothPenalty]) -> None:
        super().__init__(risk)
        self._moves: deque[Move] = deque(maxlen=_REMEMBERED_MOVES)
        self._hessians: dict[int, Hessian] = {}
        self._curvatures = np.zeros(len(risk.signs))

    def step(self, start: Iterate) -> Iterate:
        point, move = self._search(start, self._span(start))
        if not _is_consistent(move, start):
            move = Move(move.theta, self.risk.scores(move.theta))
            point, _ = backtrack(
                self.risk.evaluate, start, move, float(start.gradient @ move.theta)
            )
            self._moves.clear()
        self._moves.append(move)
        return self.risk.accept(point)

    def _span(self, point: Iterate) -> Move:
        """Return the directions to search, as rows."""
        curvatures = convexified(point.rows)
        if np.abs(curvatures - self._curvatures).sum() > _STALE * curvatures.sum():
            self._curvatures = curvatures
            self._hessians.clear()

        def group_move(group: slice) -> Move:
            theta, scores = np.zeros_like(point.theta), np.zeros_like(point.scores)
            for index, block in enumerate(self.risk.design.blocks[group], group.start):
                move = self._newton_move(point, curvatures, index)
                theta[block.columns] = move.theta[:-1]
                theta[-1] += move.theta[-1]
                scores += move.scores
            return Move(theta, scores)

        intercept = Move(np.append(np.zeros_like(point.theta[1:]), 1.0), np.ones_like(point.scores))
        moves = [*self.risk.pool.map(group_move, self.risk.design.groups), intercept, *self._moves]
        return Move(np.array([m.theta for m in moves]), np.array([m.scores for m in moves]))

    def _newton_move(self, point: Iterate, curvatures: Floats, index: int) -> Move:
        """Return a move of one block's coefficients, with the intercept's answer to it."""
        block = self.risk.design.blocks[index]
        step = newton_step(
            block.matrix,
            curvatures,
            np.append(point.gradient[block.columns], point.gradient[-1]),
            smooth_minimizer(self.risk.penalty.majorizing_curvature(point.theta[block.columns])),
            kept=self._hessians.pop(index, None),
        )
        if step.hessian.is_worth_keeping:
            self._hessians[index] = step.hessian
        return step.move

    def _search(self, point: Trial, span: Move) -> tuple[Trial, Move]:
        """Take a few Newton steps within the span. Return the point and the move to it."""
        # Summed, since a difference of points would lose a small move to rounding.
        theta, scores = np.zeros_like(point.theta), np.zeros_like(point.scores)
        for _ in range(_SEARCH_STEPS):
            newton, slope = _newton_in_span(point, span)
            promise, before = -slope / 2, point.value
            move, slope = self._restrain(point, newton, slope)
            point, share = backtrack(self.risk.evaluate, point, move, slope)
            theta += share * move.theta
            scores += share * move.scores
            if abs(before - point.value - promise) <= _AS_PROMISED * promise:
                break
        return point, Move(theta, scores)

    def _restrain(self, point: Trial, move: Move, slope: float) -> tuple[Move, float]:
        """Let a move at most double the scores: a bounded loss accepts a leap onto its plateau."""
        weights = self.risk.design.weights
        reach, room = weights @ np.abs(move.scores), weights @ (np.abs(point.scores) + 1)
        share = room / max(reach, room)
        return Move(share * move.theta, share * move.scores), share * slope


def _newton_in_span(point: Trial, span: Move) -> tuple[Move, float]:
    """Return Newton's step, with negative curvature reflected, and the objective's slope on it."""
    coefs, scores = span.theta[:, :-1], span.scores
    gradient = scores @ point.rows.slope + coefs @ point.penalties.slope
    hessian = (scores * point.rows.curvature) @ scores.T
    hessian += (coefs * point.penalties.curvature) @ coefs.T
    sizes = scores**2 @ convexified(point.rows) + coefs**2 @ np.abs(point.penalties.curvature)
    units = np.divide(1, np.sqrt(sizes), out=np.zeros_like(sizes), where=sizes > 0)
    values, vectors = np.linalg.eigh(np.nan_to_num(units[:, None] * hessian * units))
    curvatures = np.maximum(np.abs(values), _LEAST_EIGENVALUE)
    shares = -units * (vectors @ (units * gradient @ vectors / curvatures))
    return Move(shares @ span.theta, shares @ span.scores), float(shares @ gradient)


def _is_consistent(move: Move, point: Iterate) -> bool:
    """Check a move's scores against its θ: both must give the loss the same slope.

    A nearly degenerate span magnifies rounding errors, and remembered moves pass them on.
    """
    by_theta = point.gradient @ move.theta - point.penalties.slope @ move.theta[:-1]
    terms = point.rows.slope * move.scores
    return bool(abs(by_theta - terms.sum()) <= _SCORE_ACCURACY * np.abs(terms).sum())
