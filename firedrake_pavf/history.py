"""The record of a run."""

import csv
from collections.abc import Iterable
from os import PathLike
from typing import Any

import numpy as np
from mpi4py import MPI

from .backend.files import on_first_rank
from .backend.optional import require

STANDARD_COLUMNS = ("time", "invariant", "energy")


class History:
    """Time, the invariant, the true energy and any tracked functionals along a run.

    `TimeStepper.run` returns one. ``history["name"]`` is a column as a NumPy array, whose first
    entry is from before the first step. Every rank holds all of it.
    """

    def __init__(self, functionals: Iterable[str], comm: MPI.Comm) -> None:
        functionals = list(functionals)
        for name in functionals:
            if name in STANDARD_COLUMNS:
                raise ValueError(f"The history already has a column {name!r}. Choose another name.")
        self._columns: dict[str, list[float]] = {n: [] for n in (*STANDARD_COLUMNS, *functionals)}
        self._comm = comm

    def _append(self, row: Iterable[float]) -> None:
        for column, value in zip(self._columns.values(), list(row), strict=True):
            column.append(value)

    def __len__(self) -> int:
        return len(self._columns["time"])

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise KeyError(f"The history has no column {name!r}. It has {', '.join(self.names)}.")
        return np.array(self._columns[name])

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(self._columns)

    @property
    def time(self) -> np.ndarray:
        """The times of the records."""
        return self["time"]

    @property
    def invariant(self) -> np.ndarray:
        """What the scheme conserves."""
        return self["invariant"]

    @property
    def energy(self) -> np.ndarray:
        """The true Hamiltonian."""
        return self["energy"]

    def drift(self, name: str = "invariant") -> np.ndarray:
        """The size of a column's change since the start, relative to its first value if not 0."""
        values = self[name]
        return abs(values - values[0]) / (abs(values[0]) or 1)

    def write_csv(self, path: str | PathLike[str]) -> None:
        """Write all columns, with a header line. Call it on all ranks."""

        def write() -> None:
            with open(path, "w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([self.names, *zip(*self._columns.values(), strict=True)])

        on_first_rank(self._comm, write)

    def plot(self, axes: Any = None) -> Any:
        """Plot the drift of every column on a logarithmic scale, and return the Matplotlib axes."""
        if axes is None:
            pyplot = require("matplotlib.pyplot", "plot", "Plotting a history")
            axes = pyplot.subplots(layout="constrained")[1]
        for name in self.names[1:]:
            if name == "invariant" and np.array_equal(self.invariant, self.energy):
                continue
            # No drift at all is drawn at round-off, since a logarithmic axis has no zero.
            drift = np.maximum(self.drift(name), 1e-16)
            axes.semilogy(self.time[1:], drift[1:], label=name, linewidth=1)
        axes.set(xlabel="time", ylabel="relative drift")
        axes.legend()
        return axes
