"""A run, as the checkpoint files see it."""

from ..solvers.plan import Decision
from . import reports, snapshots
from .snapshots import Snapshot
from .stepping import Stepping

__all__ = ["Snapshot", "Trajectory"]


class Trajectory:
    def __init__(self, stepping: Stepping) -> None:
        self._stepping = stepping
        self.u = stepping.run.u
        self.comm = stepping.run.comm
        self.interrupts = stepping.run.interrupts
        self.checksums = stepping.run.checksums
        self.integrator = stepping.run.discretisation.method
        self.level_count = self.integrator.k

    def describe_scheme(self) -> dict[str, object]:
        return {**self._stepping.run.discretisation.scheme._describe(), "levels": self.level_count}

    def snapshot(self) -> Snapshot:
        found = snapshots.snapshot(self._stepping)
        self.checksums = self._stepping.run.checksums
        return found

    def resume(self, saved: Snapshot, checksum: str) -> bool:
        return snapshots.resume(self._stepping, saved, checksum)

    def decisions(self) -> list[Decision]:
        return reports.decisions(self._stepping)
