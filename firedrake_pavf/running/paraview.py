"""ParaView output that a later run continues."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, takewhile
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from firedrake import Constant, Function
from firedrake.mesh import MeshGeometry
from pyadjoint import stop_annotating

from .. import roundoff
from ..backend.files import native_path, on_every_rank, on_first_rank
from ..backend.internals import paraview_frames
from ..backend.optional import require
from ..backend.vectors import scalar
from ..stepping.state.horizon import is_beyond, same_time
from .viewable import viewable_parts

_HEADER = (
    b'<?xml version="1.0" ?>\n'
    b'<VTKFile type="Collection" version="0.1" byte_order="LittleEndian">\n'
    b"<Collection>\n"
)
_FOOTER = b"</Collection>\n</VTKFile>\n"
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


class ParaViewWriter:
    """Appends the fields of `u` to a `Collection` for each of their meshes, when called.

    That of the first field is at `path`. The others are named after their own first field.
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
            collection = Collection(name if numbers[0] else path, fields, t, dt, continues)
            self._collections.append(collection)

    def __call__(self) -> None:
        for collection in self._collections:
            collection.append()

    def discard_after(self, time: float, dt: float) -> None:
        for collection in self._collections:
            collection.discard_after(time, dt)


class Collection:
    """A .pvd file of `fields` on one mesh.

    The frames up to the present time are kept. Unless the run `continues` earlier steps, a file
    that leads away from the present time is from an earlier try, and is replaced.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        fields: Sequence[Function],
        t: Constant | Function,
        dt: float,
        continues: bool,
    ) -> None:
        self._fields = fields
        self._comm = fields[0].comm
        self._t = t
        self._path = Path(os.path.abspath(native_path(path)))
        self._start = scalar(t)

        def earlier_frames() -> tuple[int, bool]:
            times = self._times()
            self._path.with_suffix("").mkdir(parents=True, exist_ok=True)
            return _frames_so_far(times, self._start, dt, continues)

        count, self._has_start = on_first_rank(self._comm, earlier_frames)
        self._keep(count)
        # Firedrake writes the names of frames into its XML as they are, and only in ASCII.
        stem = self._path.stem
        stem = stem if stem.isascii() and _as_xml(stem) == stem else "frame"
        self._write_frame = paraview_frames(self._path, stem, self._comm)

    def append(self) -> None:
        """Write a frame at the present time."""
        with stop_annotating():
            fields = [
                Function(part.function_space(), val=part.dat, name=_as_xml(name))
                for field in self._fields
                for name, part in viewable_parts(field)
            ]
        comm = self._comm
        now = scalar(self._t)
        if self._has_start and now == self._start:
            self._keep(self._count - 1)
        self._has_start = False
        frame = on_every_rank(comm, lambda: self._write_frame(self._number, fields))
        on_first_rank(comm, lambda: self._list(frame, now))
        self._count += 1
        self._number += 1

    def discard_after(self, time: float, dt: float) -> None:
        """Drop the last frames, as far as they are from beyond `time`."""

        times = on_first_rank(self._comm, self._times)
        if late := list(
            takewhile(lambda x: is_beyond(x, time, dt, roundoff.SINGLE), reversed(times))
        ):
            self._has_start = False
            self._keep(len(times) - len(late))

    def _listed(self) -> list[ElementTree.Element]:
        """The frames in the file. Its end may be missing, as after a crash."""
        parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser()
        try:
            parser.feed(self._path.read_bytes() if self._path.exists() else b"")
            ended = (event[-1] for event in parser.read_events())
            return [x for x in ended if isinstance(x, ElementTree.Element) and x.tag == "DataSet"]
        except ElementTree.ParseError as error:
            raise ValueError(
                f"The output cannot go on in {self._path}, which is not valid XML: {error}. Mend "
                "or delete that file, or choose another name."
            ) from error

    def _times(self) -> list[float]:
        return [float(frame.get("timestep", 0)) for frame in self._listed()]

    def _keep(self, count: int) -> None:
        """Leave so many frames in the file, and number the next after all of them."""

        def rewrite() -> int:
            frames = self._listed()[:count]
            entries = [
                ElementTree.tostring(ElementTree.Element("DataSet", x.attrib)) for x in frames
            ]
            scratch = self._path.with_name(self._path.name + ".partial")
            scratch.write_bytes(b"".join([_HEADER, *(x + b"\n" for x in entries), _FOOTER]))
            scratch.replace(self._path.resolve())
            suffixes = (Path(frame.get("file", "")).stem.rpartition("_")[2] for frame in frames)
            return 1 + max((int(x) for x in suffixes if x.isdecimal()), default=-1)

        self._count = count
        self._number = on_first_rank(self._comm, rewrite)

    def _list(self, frame: Path, time: float) -> None:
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
    return (
        escape(text, {'"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"})
        .encode("ascii", "xmlcharrefreplace")
        .decode()
    )


def _frames_so_far(times: list[float], now: float, dt: float, continues: bool) -> tuple[int, bool]:
    """How many frames, from the first on, lead to the present time, and whether they reach it."""
    # With a tolerance, dt is only a first try, and may be far longer than any step.
    step = min(abs(dt), max((abs(b - a) for a, b in pairwise(times)), default=math.inf))
    present = [i for i, time in enumerate(times) if same_time(time, now, step, roundoff.SINGLE)]
    if not present:
        earlier = takewhile(lambda time: math.copysign(1, dt) * (now - time) > 0, times)
        return len(list(earlier)), False
    is_another_try = not continues and present[0] == 0 and len(times) > 1
    return (0, False) if is_another_try else (present[-1] + 1, True)
