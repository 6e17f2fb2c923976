from mmlearn._common.typing import Floats

class ColumnSweeper:
    def __init__(
        self, S: Floats, penalty: Floats, W: Floats, coefs: Floats, variances: Floats
    ) -> None: ...
    def sweep(self, relaxation: float, tol: float) -> tuple[float, int]: ...
