"""ParaView output that a later run continues."""

import math
import re
from itertools import takewhile
from os import PathLike, fspath
from pathlib import Path

from firedrake import Constant, Function

from ..backend.files import on_every_rank, on_first_rank
from ..backend.internals import paraview_collection
from ..backend.optional import require
from ..backend.vectors import scalar

_FRAME = re.compile(rb'<DataSet timestep="([-+.\de]+)"[^>]*/>\n')


class ParaViewWriter:
    """Appends the fields of `u` to a file when called.

    If the run `continues` an earlier one, the frames from before the present time are kept.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        u: Function,
        t: Constant | Function,
        dt: float,
        continues: bool,
    ) -> None:
        require("vtkmodules", "vtk", "ParaView output")
        from firedrake.output import VTKFile

        if not fspath(path).endswith(".pvd"):
            raise ValueError(f"output must be a path that ends in .pvd, but got {fspath(path)!r}.")
        self._u, self._t = u, t
        now, target = scalar(t), Path(path)

        def prepare() -> None:
            target.with_suffix("").mkdir(parents=True, exist_ok=True)
            old = target.read_bytes() if continues and target.exists() else b""
            # Firedrake numbers new frames by counting the old, so only the first few can be kept.
            frames = list(_FRAME.finditer(old))
            count = _count_earlier([float(frame[1]) for frame in frames], now, dt)
            scratch = target.with_name(target.name + ".partial")
            scratch.write_bytes(paraview_collection(b"".join(frame[0] for frame in frames[:count])))
            scratch.replace(target.resolve())

        on_first_rank(u.comm, prepare)
        self._file = VTKFile(fspath(path), comm=u.comm, mode="a")

    def __call__(self) -> None:
        fields, now = self._u.subfunctions, scalar(self._t)
        on_every_rank(self._u.comm, lambda: self._file.write(*fields, time=now))


def _count_earlier(times: list[float], now: float, dt: float) -> int:
    """How many frames, from the first on, lead up to the present time."""
    present = [i for i, time in enumerate(times) if abs(time - now) <= 1e-6 * abs(dt)]
    if present:
        return present[-1]
    return len(list(takewhile(lambda time: math.copysign(1, dt) * (now - time) > 0, times)))
