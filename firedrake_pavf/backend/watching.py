"""Noticing that the user has changed a Constant, a Function or the mesh."""

from collections.abc import Iterable

from firedrake import Constant, Function
from mpi4py import MPI
from ufl import Form
from ufl.classes import Expr, GeometricQuantity
from ufl.domain import extract_unique_domain

from ..symbolic.followers import Follower
from ..symbolic.forms import terminals
from .internals import dats, halo_expiry
from .vectors import on_any_rank


def inputs(
    values: Iterable[Form | Expr], *ignored: Function | Constant
) -> list[Function | Constant]:
    """The Constants, Functions and mesh coordinates that forms or expressions read."""
    found = []
    for value in values:
        if isinstance(value, Form):
            found += [integral.ufl_domain().coordinates for integral in value.integrals()]
        for terminal in terminals(value):
            if isinstance(terminal, Follower):
                found.append(terminal.clock)
            elif isinstance(terminal, Constant | Function):
                found.append(terminal)
            elif isinstance(terminal, GeometricQuantity):
                found.append(extract_unique_domain(terminal).coordinates)
    return [item for item in dict.fromkeys(found) if not any(item == other for other in ignored)]


class Watch:
    """Compares values, because a version counter misses writes through a kept NumPy view."""

    def __init__(self, watched: Iterable[Function | Constant]) -> None:
        watched = list(watched)
        # Holding the data arrays avoids PyOP2's accessors, which cost more than the comparison.
        self._arrays = [dat.data_ro for item in watched for dat in dats(item)]
        shared = (f for f in watched if isinstance(f, Function) and f.comm.size > 1)
        self._expiries = list(map(halo_expiry, shared))
        self.accept()

    def accept(self) -> None:
        """Take the present values as the known ones."""
        self._known = [array.tobytes() for array in self._arrays]
        self.expire_halos()

    def expire_halos(self) -> None:
        """Have the ranks exchange values again. A write through a kept view does not."""
        for expire in self._expiries:
            expire()

    def changed_here(self) -> bool:
        """Whether any value on this rank differs from the known one."""
        pairs = zip(self._arrays, self._known, strict=True)
        return any(array.tobytes() != known for array, known in pairs)

    def changed(self, comm: MPI.Comm) -> bool:
        """Whether any value on any rank does."""
        changed = on_any_rank(comm, self.changed_here())
        if changed:
            self.expire_halos()
        return changed
