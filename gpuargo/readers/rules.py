"""Which of Argo's values count."""

from collections import Counter
from dataclasses import dataclass

from gpuargo.errors import require_choice

Tally = Counter[str]  # what was left out, by reason

QC = ("standard", "research")


@dataclass(frozen=True)
class Rules:
    qc: str = "standard"
    estimated_positions: bool = False

    def __post_init__(self) -> None:
        require_choice("qc", self.qc, QC)

    @property
    def research(self) -> bool:
        return self.qc == "research"

    def joined(self, other: "Rules") -> "Rules":
        """A store's rules hold for whatever is read with it, so that an update is like the rest."""
        return Rules(other.qc if other.research else self.qc, self.estimated_positions or other.estimated_positions)
