"""The size and kind of one region's work, by which `auto` chooses between a GPU and the CPU."""

import math
from dataclasses import dataclass, replace

from gpuargo.models.plan import Kind


@dataclass(frozen=True)
class Workload:
    """By default, a fit of the paper's model to 64,000 points."""

    n_variables: int = 2
    components: tuple[int, ...] = (Kind.OPERATOR_ONE,)  # their kinds
    block: tuple[int, int] = (25, 17)  # its points, and those of them that are given
    n_blocks: int = 8000
    gradients: int = 400
    tile: tuple[int, int, int, int] = (1, 1, 1, 1)  # its systems, fields, profiles and targets
    n_tiles: int = 0
    host_share: float = 0.13  # of the CPU's time, which no device takes over

    def rounded(self) -> "Workload":
        """Regions of about one size then share a race."""
        return replace(self, n_blocks=_power_of_four(self.n_blocks), n_tiles=_power_of_four(self.n_tiles))


def _power_of_four(count: int) -> int:
    return 4 ** round(math.log(count, 4)) if count else 0
