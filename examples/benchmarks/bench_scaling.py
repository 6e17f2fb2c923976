"""StressMDS beside scikit-learn's MDS."""

import inspect
import time
from collections.abc import Iterator

import numpy as np
from harness import Row, benchmark, clock, race
from sklearn.datasets import load_digits, make_blobs, make_swiss_roll
from sklearn.manifold import MDS

from mmlearn import StressMDS


def _inputs() -> dict[str, np.ndarray]:
    return {
        "digits, 1,797 x 64": load_digits().data,
        "Swiss roll, 2,000 x 3": make_swiss_roll(2000, random_state=0)[0],
        "8 blobs, 2,000 x 20": make_blobs(2000, 20, centers=8, random_state=0)[0],
    }


@benchmark("scaling-speed", "Multidimensional scaling")
def scaling_speed() -> Iterator[Row]:
    """Both sides embed in the plane from one start, at their default tolerances. scikit-learn runs
    from a random start and, where it can, from classical scaling, which is quicker; it is timed
    once. A stress ratio below 1 means that ``StressMDS`` found the better embedding.
    """
    starts: dict[str, dict] = {"random start": {}}
    if "init" in inspect.signature(MDS).parameters:
        starts = {"random start": {"init": "random"}, "classical start": {"init": "classical_mds"}}
    for name, X in _inputs().items():
        seconds, ours = clock(lambda X=X: StressMDS(random_state=0).fit(X))
        for start, options in starts.items():
            began = time.perf_counter()
            theirs = MDS(n_init=1, random_state=0, **options).fit(X)
            row = race(name, seconds, f"MDS, {start}", time.perf_counter() - began)
            yield row | {"Stress ratio": f"{ours.stress_ / theirs.stress_:.4f}"}
