"""ParaView output that a later run continues."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise, takewhile
from pathlib import Path

from firedrake import Constant, Function
from firedrake.mesh import MeshGeometry
from pyadjoint import stop_annotating

from .. import roundoff
from ..backend.files import native_path, on_every_rank, on_first_rank
from ..backend.internals import paraview_frames
from ..backend.optional import require
from ..backend.vectors import scalar
from ..stepping.state.horizon import is_beyond, same_time
from .frame_list import FrameList, as_xml
from .viewable import viewable_parts

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class ParaViewWriter:
    """Appends the fields of `u` to a `Collection` for each of their meshes, when called.

    That of the first field is at `path`. The others are named after their own first field. A
    writer serves all runs with the same `target`, so that none needs to read the file again.
    """

    def __init__(self, path: str | os.PathLike[str], u: Function, t: Constant | Function) -> None:
        require("vtkmodules", "vtk", "ParaView output")
        if not isinstance(path, str | os.PathLike):
            raise TypeError(
                f"output must be a path that ends in .pvd, but got a {type(path).__name__}. To "
                "write to a VTKFile of your own, call its write method in a callback."
            )
        for name in (Path(path).name, *(field.name() for field in u.subfunctions)):
            if _NOT_IN_XML.search(name):
                raise ValueError(
                    f"The name {name!r} has a control character, which ParaView's files cannot "
                    'hold. Write a backslash in a raw string, as in r"$\\beta$".'
                )
        if not os.fspath(path).endswith(".pvd"):
            raise ValueError(
                f"output must be a path that ends in .pvd, but got {os.fspath(path)!r}."
            )
        on_meshes = defaultdict[MeshGeometry, list[int]](list)
        for number, field in enumerate(u.function_space()):
            on_meshes[field.mesh().unique()].append(number)
        self._collections = []
        for numbers in on_meshes.values():
            name = f"{os.fspath(path).removesuffix('.pvd')}_field{numbers[0]}.pvd"
            fields = [u.subfunctions[number] for number in numbers]
            self._collections.append(Collection(name if numbers[0] else path, fields, t))
        self.target = os.path.abspath(path), [field.name() for field in u.subfunctions]

    def begin(self, dt: float, continues: bool) -> None:
        for collection in self._collections:
            collection.begin(dt, continues)

    def __call__(self) -> None:
        for collection in self._collections:
            collection.append()

    def discard_after(self, time: float, dt: float) -> None:
        for collection in self._collections:
            collection.discard_after(time, dt)


class Collection:
    """A .pvd file of `fields` on one mesh."""

    def __init__(
        self, path: str | os.PathLike[str], fields: Sequence[Function], t: Constant | Function
    ) -> None:
        self._fields = fields
        self._comm = fields[0].comm
        self._t = t
        self._path = Path(os.path.abspath(native_path(path)))
        self._list = FrameList(self._path)
        self._listed_start: float | None = None  # the time of a last frame that is to be replaced

    def begin(self, dt: float, continues: bool) -> None:
        """Keep the frames up to the present time.

        Unless the run `continues` earlier steps, a file that leads away from the present time is
        from an earlier try, and is replaced.
        """
        now = scalar(self._t)

        def keep_earlier_frames() -> bool:
            self._path.with_suffix("").mkdir(parents=True, exist_ok=True)
            count, has_start = _frames_so_far(self._list.times(), now, dt, continues)
            self._list.keep(count)
            return has_start

        self._listed_start = now if on_first_rank(self._comm, keep_earlier_frames) else None

    @cached_property
    def _write_frame(self) -> Callable[[int, list[Function]], Path]:
        # Firedrake writes the names of frames into its XML as they are, and only in ASCII.
        stem = self._path.stem
        stem = stem if stem.isascii() and as_xml(stem) == stem else "frame"
        return paraview_frames(self._path, stem, self._comm)

    def append(self) -> None:
        """Write a frame at the present time."""
        with stop_annotating():
            fields = [
                Function(part.function_space(), val=part.dat, name=as_xml(name))
                for field in self._fields
                for name, part in viewable_parts(field)
            ]
        comm = self._comm
        now = scalar(self._t)
        if now == self._listed_start:
            on_first_rank(comm, lambda: self._list.keep(max(len(self._list.times()) - 1, 0)))
        self._listed_start = None
        number = on_first_rank(comm, self._list.next_number)
        write = self._write_frame
        frame = on_every_rank(comm, lambda: write(number, fields))
        on_first_rank(comm, lambda: self._list.append(frame, now))

    def discard_after(self, time: float, dt: float) -> None:
        """Drop the last frames, as far as they are from beyond `time`."""

        def discard() -> int:
            times = self._list.times()
            late = takewhile(lambda x: is_beyond(x, time, dt, roundoff.SINGLE), reversed(times))
            count = len(list(late))
            self._list.keep(len(times) - count)
            return count

        if on_first_rank(self._comm, discard):
            self._listed_start = None


def _frames_so_far(times: list[float], now: float, dt: float, continues: bool) -> tuple[int, bool]:
    """How many frames, from the first on, lead to the present time, and whether they reach it."""
    if continues and times[-1:] == [now]:
        return len(times), True
    # With a tolerance, dt is only a first try, and may be far longer than any step.
    step = min(abs(dt), max((abs(b - a) for a, b in pairwise(times)), default=math.inf))
    present = [i for i, time in enumerate(times) if same_time(time, now, step, roundoff.SINGLE)]
    if not present:
        earlier = takewhile(lambda time: math.copysign(1, dt) * (now - time) > 0, times)
        return len(list(earlier)), False
    is_another_try = not continues and present[0] == 0 and len(times) > 1
    return (0, False) if is_another_try else (present[-1] + 1, True)
