from mmlearn._common.typing import Floats, Indices

class Planes:
    def __init__(
        self,
        points: Floats,
        columns: Floats,
        scales: Floats,
        values: Floats,
        starts: Indices,
        targets: Indices,
        room: int,
    ) -> None: ...
    def fit_slopes(
        self,
        first: int,
        last: int,
        shifts: Floats,
        ridges: Floats,
        centers: Floats,
        slopes: Floats,
        excess: Floats,
    ) -> None: ...
    def find_violated(
        self,
        first: int,
        last: int,
        shifts: Floats,
        ridges: Floats,
        centers: Floats,
        slopes: Floats,
        slack: float,
        batch: int,
        found: Indices,
    ) -> None: ...
    def whiten(self, first: int, last: int, ridges: Floats, whitened: Floats) -> None: ...
    def shorten_slopes(self, first: int, last: int, slack: float, slopes: Floats) -> None: ...
    def balance(self, first: int, last: int, multipliers: Floats) -> None: ...
