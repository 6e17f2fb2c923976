"""The one MM loop and what surrounds it. Nothing here knows of any model."""

from mmlearn._engine.acceleration import Secants
from mmlearn._engine.blocks import BlockPool, split_evenly
from mmlearn._engine.loop import iterate, minimize
from mmlearn._engine.penalties import (
    ConstrainedProblem,
    Penalized,
    Schedule,
    distance_majorization,
    proximal_distance,
    relative_change,
)
from mmlearn._engine.progress import track
from mmlearn._engine.protocols import Control, Map, Point, Problem, Result, Status
from mmlearn._engine.tasks import run_tasks
from mmlearn._engine.threads import count_workers, limit_blas

__all__ = [
    "BlockPool",
    "ConstrainedProblem",
    "Control",
    "Map",
    "Penalized",
    "Point",
    "Problem",
    "Result",
    "Schedule",
    "Secants",
    "Status",
    "count_workers",
    "distance_majorization",
    "iterate",
    "limit_blas",
    "minimize",
    "proximal_distance",
    "relative_change",
    "run_tasks",
    "split_evenly",
    "track",
]
