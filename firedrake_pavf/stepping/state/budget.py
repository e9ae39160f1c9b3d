"""The energy that dissipation has taken and sources and boundary data have given."""

from typing import NamedTuple

import numpy as np


class EnergyBudget(NamedTuple):
    """Each pair is (dissipated, supplied). None for a transfer means that the system has neither.

    A polarised energy belongs to the mean time of its k levels, so `reported` does too.
    """

    reported: np.ndarray = np.zeros(2)
    totals: np.ndarray = np.zeros((1, 2))  # a pair for each level, up to that level's own time
    lead: np.ndarray | None = None  # the mean of the run's first k totals, which is not reported
    numerical: float = 0.0  # the part of the dissipated energy that damping of fast modes took

    @property
    def net(self) -> float:
        """What the invariant has beside the energy."""
        return float(self.reported[0] - self.reported[1])

    @property
    def size(self) -> float:
        return float(abs(self.reported).sum())

    def total(self, level: int) -> np.ndarray:
        return self.totals[min(level, len(self.totals) - 1)]

    def net_at(self, level: int) -> float:
        return float(np.subtract(*self.total(level)))

    def from_level(self, level: int) -> "EnergyBudget":
        """For a fresh start from one of the levels."""
        return self._replace(totals=self.total(level)[None])

    def extended(self, transfer: np.ndarray | None) -> "EnergyBudget":
        """With one more level, after a step from the last."""
        if transfer is None:
            return self
        return self._replace(totals=np.vstack([self.totals, self.totals[-1] + transfer]))

    def opened(self) -> "EnergyBudget":
        """Once a start has all its levels."""
        mean = self.totals.mean(axis=0)
        lead = mean - self.reported if self.lead is None else self.lead
        dissipated, supplied = mean - lead
        reported = np.array([max(dissipated, self.reported[0]), supplied])
        return self._replace(reported=reported, lead=lead)

    def moved(self, transfer: np.ndarray | None, k: int, removed: float = 0.0) -> "EnergyBudget":
        """After a step of a k-level scheme, in which damping of fast modes has `removed` some."""
        if transfer is None:
            return self
        reported = self.reported + transfer
        centre = reported if self.lead is None else reported + self.lead
        totals = centre + np.outer(np.arange(k) - (k - 1) / 2, transfer)
        return EnergyBudget(reported, totals, self.lead, self.numerical + removed)

    def adjusted(self, change: np.ndarray) -> "EnergyBudget":
        return self._replace(reported=self.reported + change, totals=self.totals + change)
