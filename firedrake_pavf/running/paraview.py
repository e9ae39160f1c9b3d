"""ParaView output that a later run continues."""

import math
import os
import re
from itertools import pairwise, takewhile
from pathlib import Path
from xml.sax.saxutils import escape

from firedrake import Constant, Function
from pyadjoint import stop_annotating

from ..backend.files import native_path, on_every_rank, on_first_rank
from ..backend.internals import paraview_frames
from ..backend.optional import require
from ..backend.vectors import scalar
from .viewable import viewable_parts

_HEADER = (
    b'<?xml version="1.0" ?>\n'
    b'<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n'
    b"<Collection>\n"
)
_FOOTER = b"</Collection>\n</VTKFile>\n"
_FRAME = re.compile(rb'<DataSet timestep="([-+.\de]+)"[^>]*/>\n')
# Times that differ by this fraction of a step differ only by the round-off of many steps.
_SAME_TIME = 1e-6


class ParaViewWriter:
    """Appends the fields of `u` to a file when called.

    The frames up to the present time are kept. Unless the run `continues` earlier steps, a file
    that leads away from the present time is from an earlier try, and is replaced.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        u: Function,
        t: Constant | Function,
        dt: float,
        continues: bool,
    ) -> None:
        require("vtkmodules", "vtk", "ParaView output")
        if not os.fspath(path).endswith(".pvd"):
            raise ValueError(
                f"output must be a path that ends in .pvd, but got {os.fspath(path)!r}."
            )
        self._u, self._t, self._path = u, t, Path(os.path.abspath(native_path(path)))
        self._start = scalar(t)

        def keep_earlier_frames() -> tuple[int, bool]:
            self._path.with_suffix("").mkdir(parents=True, exist_ok=True)
            times = [float(frame[1]) for frame in self._listed()]
            count, ends_now = _frames_so_far(times, self._start, dt, continues)
            self._keep(count)
            return count, ends_now

        self._count, self._has_start = on_first_rank(u.comm, keep_earlier_frames)
        # Firedrake writes the names of frames into its XML as they are, and only in ASCII.
        stem = self._path.stem
        stem = stem if stem.isascii() and _as_xml(stem) == stem else "frame"
        self._write_frame = paraview_frames(self._path, stem, u.comm)

    def __call__(self) -> None:
        with stop_annotating():
            fields = [
                Function(part.function_space(), val=part.dat, name=_as_xml(name))
                for field in self._u.subfunctions
                for name, part in viewable_parts(field)
            ]
        comm, now = self._u.comm, scalar(self._t)
        if self._has_start and now == self._start:
            self._count -= 1
            on_first_rank(comm, lambda: self._keep(self._count))
        self._has_start = False
        frame = on_every_rank(comm, lambda: self._write_frame(self._count, fields))
        on_first_rank(comm, lambda: self._append(frame, now))
        self._count += 1

    def _listed(self) -> list[re.Match[bytes]]:
        return list(_FRAME.finditer(self._path.read_bytes() if self._path.exists() else b""))

    def _keep(self, count: int) -> None:
        entries = [frame[0] for frame in self._listed()[:count]]
        scratch = self._path.with_name(self._path.name + ".partial")
        scratch.write_bytes(b"".join([_HEADER, *entries, _FOOTER]))
        scratch.replace(self._path.resolve())

    def _append(self, frame: Path, time: float) -> None:
        # The path is relative, so that the output can be moved.
        name = os.fsencode(frame.relative_to(self._path.parent)).decode(errors="surrogateescape")
        entry = f'<DataSet timestep="{time}" file="{_as_xml(name)}" />\n'
        with open(self._path, "r+b") as file:
            file.seek(-len(_FOOTER), os.SEEK_END)
            file.write(entry.encode() + _FOOTER)


def _as_xml(name: str) -> str:
    """The value of an attribute, in ASCII."""
    # Under a C locale, Python hands over the bytes of a name from outside one by one.
    text = name.encode(errors="surrogateescape").decode(errors="replace")
    return escape(text, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def _frames_so_far(times: list[float], now: float, dt: float, continues: bool) -> tuple[int, bool]:
    """How many frames, from the first on, lead to the present time, and whether they reach it."""
    # With a tolerance, dt is only a first try, and may be far longer than any step.
    step = min(abs(dt), max((abs(b - a) for a, b in pairwise(times)), default=math.inf))
    present = [i for i, time in enumerate(times) if abs(time - now) <= _SAME_TIME * step]
    if not present:
        earlier = takewhile(lambda time: math.copysign(1, dt) * (now - time) > 0, times)
        return len(list(earlier)), False
    is_another_try = not continues and present[0] == 0 and len(times) > 1
    return (0, False) if is_another_try else (present[-1] + 1, True)
