"""The record of a run."""

import csv
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from os import PathLike
from typing import TYPE_CHECKING, cast

import numpy as np
from mpi4py import MPI
from pyadjoint import AdjFloat, annotate_tape, no_annotations

from . import roundoff
from .backend.files import native_path, on_first_rank
from .backend.optional import require
from .taping.untaped_arrays import untaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STANDARD_COLUMNS = ("time", "invariant", "energy")


class History:
    """Time, the invariant, the true energy and any tracked functionals along a run.

    `TimeStepper.run` returns one. ``history["name"]`` is a column as a NumPy array, whose first
    entry is from before the first step, unless ``save_at`` chose the times. A system with
    dissipation, a source, or Dirichlet data that bring in power also has the columns
    ``"dissipated"`` and ``"supplied"``, and a run with a tolerance has ``"dt"``, the last step's
    length. Every rank holds all of it.
    """

    def __init__(self, functionals: Iterable[str], comm: MPI.Comm, own: Iterable[str] = ()) -> None:
        functionals = list(functionals)
        self._own = (*STANDARD_COLUMNS, *own)
        self._budget = [name for name in ("dissipated", "supplied") if name in self._own]
        for name in functionals:
            if name in self._own:
                raise ValueError(f"The history already has a column {name!r}. Choose another name.")
        self._columns: dict[str, list[float]] = {n: [] for n in (*self._own, *functionals)}
        self._comm = comm
        self._source: Callable[[], AdjFloat | None] = lambda: None

    @contextmanager
    def _taped(self, source: Callable[[], AdjFloat]) -> Iterator[None]:
        """Around a run. `source` gives a value on the tape that depends on the present state."""
        if not annotate_tape():
            yield
            return
        self._source = source
        try:
            yield
        finally:
            last = source() if annotate_tape() else None
            self._source = lambda: last

    def _append(self, row: Iterable[float]) -> None:
        row = list(row)
        if len(row) > len(self._columns) and not self._budget:
            self._add_budget()
        for column, value in zip(self._columns.values(), row, strict=True):
            column.append(value)

    def _drop_last(self, is_discarded: Callable[[float], bool]) -> None:
        """Remove rows from the end for as long as their time `is_discarded`."""
        while len(self) and is_discarded(self._columns["time"][-1]):
            for column in self._columns.values():
                column.pop()

    def _add_budget(self) -> None:
        """New Dirichlet data have opened a boundary, through which nothing had passed so far."""
        self._budget = ["dissipated", "supplied"]
        count = len(STANDARD_COLUMNS)
        columns = list(self._columns.items())
        added = [(n, [0.0] * len(self)) for n in self._budget]
        self._own = (*STANDARD_COLUMNS, *self._budget, *self._own[count:])
        self._columns = dict([*columns[:count], *added, *columns[count:]])

    def __len__(self) -> int:
        return len(self._columns["time"])

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise KeyError(f"The history has no column {name!r}. It has {', '.join(self.names)}.")
        column = np.array(self._columns[name])
        if name in ("time", "dt") or not annotate_tape():
            return column
        return cast(np.ndarray, untaped(column, self._source()))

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
        """The size of a column's change since the start, relative to its first value if not 0.

        That of the invariant is relative to the energy dissipated or supplied, if that is larger.
        """
        values = self[name]
        if not len(values):
            return values
        exchanged = [abs(self[part]).max() for part in self._budget if name == "invariant"]
        return abs(values - values[0]) / (max([abs(values[0]), *exchanged]) or 1)

    def write_csv(self, path: str | PathLike[str]) -> None:
        """Write all columns, with a header line. Call it on all ranks."""

        def write() -> None:
            with open(native_path(path), "w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([self.names, *zip(*self._columns.values(), strict=True)])

        on_first_rank(self._comm, write)

    @no_annotations
    def plot(self, axes: "Axes" = None) -> "Axes":
        """Plot the drift of every column on a logarithmic scale, and return the Matplotlib axes.

        With dissipation or a source, the axes show the energy budget, and the drifts get a second
        scale on the right.
        """
        if axes is None:
            pyplot = require("matplotlib.pyplot", "plot", "Plotting a history")
            axes = pyplot.subplots(layout="constrained")[1]
        names = list(self.names[len(self._own) :])
        drifts = axes
        lines = []
        if self._budget:
            for name in ("energy", *(part for part in self._budget if self[part].any())):
                lines += axes.plot(self.time, self[name], label=name)
            axes.set(ylabel="energy")
            names = ["invariant", *names]
            drifts = axes.twinx()
        else:
            same = np.array_equal(self.invariant, self.energy)
            names = [*(["energy"] if same else ["invariant", "energy"]), *names]
        for name in names:
            # No drift at all is drawn at round-off, since a logarithmic axis has no zero.
            drift = np.maximum(self.drift(name), roundoff.EPSILON / 2)
            style = {"linestyle": ":", "color": f"C{len(lines)}"} if self._budget else {}
            label = f"drift of {name}" if self._budget else name
            lines += drifts.semilogy(self.time[1:], drift[1:], label=label, linewidth=1, **style)
        if "dt" in self._own:
            steps = abs(self["dt"][1:])
            lines += drifts.semilogy(self.time[1:], steps, "k", label="dt", linewidth=1)
        drifts.set(ylabel="relative drift" + ", and dt" * ("dt" in self._own))
        axes.set(xlabel="time")
        axes.legend(handles=lines)
        return axes
