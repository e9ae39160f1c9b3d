"""The record of a run."""

import csv
from collections.abc import Callable, Iterable, Iterator, Mapping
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


class History:
    """Time, the invariant, the true energy and any tracked functionals along a run.

    `TimeStepper.run` returns one. ``history["name"]`` is a column as a NumPy array, whose first
    entry is from before the first step, unless ``save_at`` chose the times. A system with
    dissipation, a source, or Dirichlet data that bring in power also has the columns
    ``"dissipated"`` and ``"supplied"``, and a run with a tolerance has ``"dt"``, the last step's
    length. At an odd order, or after a damped start, ``"numerical_dissipation"`` is the part of
    ``"dissipated"`` that damping has removed. Every rank holds all of it.
    """

    def __init__(self, functionals: Iterable[str], comm: MPI.Comm, own: Iterable[str]) -> None:
        self._own: tuple[str, ...] = ()
        self._columns: dict[str, list[float]] = {name: [] for name in functionals}
        self._take_up(own)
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

    def _append(self, own: Mapping[str, float], functionals: Iterable[float]) -> None:
        if any(name not in self._own for name in own):
            self._take_up(own)
        row = [*(own.get(name, 0.0) for name in self._own), *functionals]
        for column, value in zip(self._columns.values(), row, strict=True):
            column.append(value)

    def _drop_last(self, is_discarded: Callable[[float], bool]) -> None:
        """Remove rows from the end for as long as their time `is_discarded`."""
        while len(self) and is_discarded(self._columns["time"][-1]):
            for column in self._columns.values():
                column.pop()

    def _take_up(self, own: Iterable[str]) -> None:
        """Have these columns before the user's. One that is new has been zero so far."""
        users = self.names[len(self._own) :]
        own = tuple(own)
        if taken := [name for name in users if name in own]:
            raise ValueError(f"The history already has a column {taken[0]!r}. Choose another name.")
        zeros = [0.0] * len(self._columns.get("time", ()))
        self._columns = {name: self._columns.get(name, [*zeros]) for name in (*own, *users)}
        self._own = own
        self._budget = [name for name in ("dissipated", "supplied") if name in own]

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
