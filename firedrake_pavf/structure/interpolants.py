"""Functions that stand in for the interpolate(...) and external operators inside forms."""

from collections.abc import Callable

from firedrake import Constant, Function, assemble
from mpi4py import MPI
from ufl import Form
from ufl.classes import Expr

from ..backend.vectors import on_any_rank, read, write
from ..backend.watching import Watch, inputs
from ..symbolic.forms import describe_operator, nonlocal_operators, substitute


class Interpolants:
    """Keeps each stand-in equal to its operator, which must be free of the unknown."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._known: dict[Expr, tuple[Function, Watch]] = {}

    def replaced(self, form: Form) -> Form:
        """`form` with stand-ins."""
        nodes = nonlocal_operators(form)
        for node in nodes:
            if node not in self._known:
                function = Function(node.ufl_function_space())
                write(function, read(assemble(node)))
                self._known[node] = function, Watch(_inputs(node))
        return substitute(form, {node: self._known[node][0] for node in nodes}) if nodes else form

    @property
    def inputs(self) -> list[Constant | Function]:
        """Everything that the stand-ins are computed from."""
        return list(dict.fromkeys(item for node in self._known for item in _inputs(node)))

    @property
    def stand_ins(self) -> dict[Function, Expr]:
        return {function: node for node, (function, _) in self._known.items()}

    def refresh(self) -> None:
        """Compute again the stand-ins whose inputs have changed."""
        for node, (function, watch) in self._known.items():
            if on_any_rank(self._comm, watch.changed_here()):
                write(function, read(assemble(node)))
                watch.accept()

    def refuse_time(self, moves: Callable[[Expr], bool]) -> None:
        """Raise if a stand-in `moves`, and so would have to change within a step."""
        for node in filter(moves, self._known):
            raise ValueError(
                f"A form has t inside {describe_operator(node)}, or something prescribed, which is "
                "not evaluated again within a step. Write the expression in t directly in the "
                "integrand, or keep t outside, as in cos(t) * interpolate(f, V)."
            )


def _inputs(node: Expr) -> list[Constant | Function]:
    return [*inputs([node]), *(mesh.coordinates for mesh in node.ufl_domains())]
