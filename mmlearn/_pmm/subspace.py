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
from mmlearn._pmm.hessian import Hessian, is_costly, make_hessian
from mmlearn._pmm.risk import Descent, Iterate, Risk, convexified
from mmlearn._pmm.search import Move, Trial, backtrack
from mmlearn._pmm.terms import SmoothPenalty

_REMEMBERED_MOVES = 3
_SEARCH_STEPS = 3
# The search ends when a step promises less than this share of what the first one did.
_SEARCH_REDUCTION = 1e-2
# A costly Hessian is kept until the rows' curvatures have changed by this share.
_STALE = 0.3
_LEAST_EIGENVALUE = 1e-8


class SubspaceDescent(Descent[SmoothPenalty]):
    def __init__(self, risk: Risk[SmoothPenalty]) -> None:
        super().__init__(risk)
        self._moves: deque[Move] = deque(maxlen=_REMEMBERED_MOVES)
        self._hessians: dict[int, Hessian] = {}
        self._curvatures = np.zeros(len(risk.signs))

    def step(self, point: Iterate) -> Iterate:
        self._refresh(convexified(point.rows))
        groups = self.risk.design.groups
        moves = self.risk.pool.map(lambda group: self._newton_move(point, group), groups)
        intercept = np.zeros_like(point.theta)
        intercept[-1] = 1.0
        moves += [Move(intercept, np.ones_like(point.scores)), *self._moves]
        span = Move(np.array([m.theta for m in moves]), np.array([m.scores for m in moves]))
        del moves
        change = self._search(point, span)
        # Scores from the span would pass their errors on, and magnify them, from move to move.
        move = Move(change, self.risk.scores(change))
        self._moves.append(move)
        return self.risk.accept(
            self.risk.evaluate(point.theta + change, point.scores + move.scores)
        )

    def _refresh(self, curvatures: Floats) -> None:
        change = np.abs(curvatures - self._curvatures).sum()
        if change > _STALE * curvatures.sum() or not is_costly(self.risk.design.blocks[0].matrix):
            self._curvatures = curvatures
            self._hessians.clear()

    def _newton_move(self, point: Iterate, group: slice) -> Move:
        theta, scores = np.zeros_like(point.theta), np.zeros_like(point.scores)
        for index, block in enumerate(self.risk.design.blocks[group], group.start):
            if index not in self._hessians:
                self._hessians[index] = make_hessian(
                    block.matrix, self._curvatures, block.row_sizes
                )
            hessian = self._hessians[index]
            change = hessian.solve(
                hessian.means * point.gradient[-1] - point.gradient[block.columns],
                self.risk.penalty.majorizing_curvature(point.theta[block.columns]),
            )
            theta[block.columns] = change
            theta[-1] -= hessian.means @ change
            scores += block.matrix @ change
        return Move(theta, scores + theta[-1])

    def _search(self, point: Trial, span: Move) -> Floats:
        """Take a few Newton steps within the span, and return the change of θ that they make."""
        # Summed, since a difference of points would lose a small change to rounding.
        change, first_slope = np.zeros_like(point.theta), 0.0
        for _ in range(_SEARCH_STEPS):
            move, slope = _newton_in_span(point, span)
            first_slope = first_slope or slope
            if not slope < _SEARCH_REDUCTION * first_slope:
                break
            move, slope = self._restrain(point, move, slope)
            point, share = backtrack(self.risk.evaluate, point, move, slope)
            change += share * move.theta
        return change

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
