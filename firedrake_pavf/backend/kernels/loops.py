"""The loop over cells or facets, which gathers the inputs of a kernel and adds up its results."""

import ctypes
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from .local import c_type, storage


class Nodes(NamedTuple):
    """A table with `arity` nodes for each cell or facet. Each node has `width` values."""

    address: int
    arity: int
    width: int


class Operand(NamedTuple):
    """An array, or with two tables of nodes a PETSc matrix.

    With no table, an array has `width` values: for each cell or facet if it is `indexed`, and
    otherwise the same for all. The kernel is given so many `copies` of those.
    """

    address: int
    dtype: np.dtype
    nodes: tuple[Nodes, ...]
    width: int
    indexed: bool
    copies: int

    @property
    def size(self) -> int:
        """The number of values that the kernel reads or writes."""
        sizes = [nodes.arity * nodes.width for nodes in self.nodes] or [self.copies * self.width]
        return math.prod(sizes)


class Loop(NamedTuple):
    """A kernel over cells or facets. The first operand is the result."""

    kernel: str  # from `c_function`
    operands: Sequence[Operand]
    entities: np.ndarray | int  # their numbers, or their count if they are all


def c_source(loops: Sequence[Loop]) -> str:
    """One file, which depends on no address, count or value, and so serves any mesh."""
    head = [
        "#include <math.h>",
        "#include <stdint.h>",
        f"typedef {c_type(PETSc.IntType)} Int;",
        "typedef int Add(void *, Int, const Int *, Int, const Int *, const double *, int);",
    ]
    return "\n".join(head + [line for pair in enumerate(loops) for line in _function(*pair)]) + "\n"


class BoundLoop(partial[None]):
    """A call that runs a compiled loop."""

    def moved(self, addresses: Mapping[int, int]) -> "BoundLoop":
        """A copy of this loop that reads and writes other arrays in place of some `addresses`."""
        size, *pointers = self.args
        moved = (
            ctypes.c_void_p(addresses[x.value]) if x.value in addresses else x for x in pointers
        )
        return BoundLoop(self.func, size, *moved)


def bound(library: ctypes.CDLL, loops: Sequence[Loop]) -> list[Callable[[], object]]:
    """A call that runs each loop, given their compiled `c_source`."""
    calls: list[Callable[[], object]] = []
    for number, loop in enumerate(loops):
        addresses = [operand.address for operand in loop.operands] + _tables(loop)
        size = loop.entities
        subset = ctypes.c_void_p()
        if isinstance(size, np.ndarray):
            subset = size.ctypes.data_as(ctypes.c_void_p)  # It keeps the array alive.
            size = len(size)
        arguments = ctypes.c_int64(size), ctypes.c_void_p(_add_to_matrix()), subset
        calls.append(
            BoundLoop(library[f"loop_{number}"], *arguments, *map(ctypes.c_void_p, addresses))
        )
    return calls


@cache
def _add_to_matrix() -> int | None:
    function = ctypes.CDLL(PETSc.__file__).MatSetValuesBlockedLocal
    return ctypes.cast(function, ctypes.c_void_p).value


def _tables(loop: Loop) -> list[int]:
    return [nodes.address for operand in loop.operands for nodes in operand.nodes]


def _function(number: int, loop: Loop) -> Iterator[str]:
    arrays = []
    tables = []
    gathering = []
    arguments = []
    for i, operand in enumerate(loop.operands):
        kind = c_type(operand.dtype)
        arrays.append(f"{'const ' if i else ''}{kind} *restrict all{i}")
        tables += [f"const Int *restrict nodes{i}_{j}" for j in range(len(operand.nodes))]
        if i == 0 and storage(operand.size):
            gathering.append(f"{storage(operand.size)}double own0[{operand.size}];")
            gathering.append(f"for (int k = 0; k < {operand.size}; k++) own0[k] = 0;")
        elif i == 0:
            gathering.append(f"double own0[{operand.size}] = {{0}};")
        else:
            gathering += [f"{kind} own{i}[{operand.size}];", _gathering(i, operand)]
        arguments.append(f"own{i}")
    parameters = ", ".join(["int64_t count", "Add *add", "const Int *subset", *arrays, *tables])
    yield f"static void kernel_{number}{loop.kernel}"
    yield f"void loop_{number}({parameters}) {{"
    yield "for (int64_t visit = 0; visit < count; visit++) {"
    yield f"const int64_t n = {'visit' if isinstance(loop.entities, int) else 'subset[visit]'};"
    yield from gathering
    yield f"kernel_{number}({', '.join(arguments)});"
    yield _adding(loop.operands[0])
    yield "}}"


def _gathering(i: int, operand: Operand) -> str:
    if operand.nodes:
        return _each(i, operand, "{own} = {all};")
    place = f"{operand.width * operand.indexed} * n + k % {operand.width}"
    return f"for (int k = 0; k < {operand.size}; k++) own{i}[k] = all{i}[{place}];"


def _each(i: int, operand: Operand, statement: str) -> str:
    ((_, arity, width),) = operand.nodes
    places = {
        "own": f"own{i}[{width} * j + k]",
        "all": f"all{i}[(int64_t) {width} * nodes{i}_0[{arity} * n + j] + k]",
    }
    loops = f"for (int j = 0; j < {arity}; j++) for (int k = 0; k < {width}; k++)"
    return f"{loops} {statement.format(**places)}"


def _adding(result: Operand) -> str:
    if not result.nodes:
        return "all0[0] += own0[0];"
    if len(result.nodes) == 1:
        return _each(0, result, "{all} += {own};")
    sides = ", ".join(f"{x.arity}, nodes0_{j} + {x.arity} * n" for j, x in enumerate(result.nodes))
    return f"add(all0, {sides}, own0, {int(PETSc.InsertMode.ADD_VALUES)});"
