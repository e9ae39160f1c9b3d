"""Repeated assembly of one form, with as little Python as possible around the kernels."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Constant, Function
from firedrake.petsc import PETSc
from scipy.sparse import csr_matrix
from ufl import Form

from ..symbolic.forms import followers
from .internals import dats, destroy, direct_kernels, form_assembler, release_with
from .kernels.loops import BoundLoop
from .real_blocks import merged, with_plain_numbers
from .shutdown import keep_world_alive
from .vectors import added, field_slices, has_real, read, writer_of

if TYPE_CHECKING:
    from .internals import FormAssembler, Tensor

Parameters = Mapping[str, object] | None
ASSEMBLY = PETSc.Log.Event("PAVFAssembly")


class _Assembler:
    """What the assemblers of each rank share. The form is compiled at first use.

    Cells and facets need not be visited if the Function `near` is zero on all their nodes.
    """

    def __init__(
        self, form: Form, parameters: Parameters, near: Function | None = None, **options: object
    ) -> None:
        self._near = near
        self.form = form
        self._is_empty = form.empty()
        self._followers = followers(form)
        self._options = {"form_compiler_parameters": dict(parameters or {}), **options}

    @cached_property
    def _assembler(self) -> "FormAssembler":
        # Whatever the package does with a mesh begins with an assembly, on all the mesh's ranks.
        keep_world_alive(self.form.ufl_domains()[0].comm)
        return form_assembler(self.form, **self._options)

    @cached_property
    def _tensor(self) -> "Tensor":
        return self._assembler.allocate()

    @cached_property
    def _kernels(self) -> list[Callable[[], object]] | None:
        """Direct calls of the kernels. None for a result in the Real space, which ranks share."""
        if any(has_real(argument.function_space()) for argument in self.form.arguments()):
            return None
        return direct_kernels(self._assembler, self._tensor, self._near)

    def follow(self) -> None:
        """Give the followers in the form the values at the time on their clock."""
        for follower in self._followers:
            follower.update()

    def _run_kernels(self) -> None:
        for kernel in self._kernels or ():
            kernel()


class ScalarAssembler(_Assembler):
    """Evaluates a 0-form."""

    @cached_property
    def _own(self) -> np.ndarray:
        return self._tensor.data

    def __call__(self) -> float:
        if self._is_empty:
            return 0.0
        self.follow()
        with ASSEMBLY:
            if self._kernels is None:
                return float(self._assembler.assemble(tensor=self._tensor))
            self._own[0] = 0
            self._run_kernels()
            return added(self._tensor.comm, self._own[0])


class VectorAssembler(_Assembler):
    """Assembles a 1-form into an array that the next call may overwrite, or 0 if it is empty."""

    @cached_property
    def _owned(self) -> list[np.ndarray]:
        parts = field_slices(self._tensor.function_space())
        pairs = zip(dats(self._tensor), parts, strict=True)
        return [dat.data.reshape(-1)[: part.stop - part.start] for dat, part in pairs]

    def __call__(self) -> Any:
        if self._is_empty:
            return 0.0
        self.follow()
        with ASSEMBLY:
            if self._kernels is None:
                return read(self._assembler.assemble(tensor=self._tensor))
            self._run_kernels()
            return self._owned[0] if len(self._owned) == 1 else np.concatenate(self._owned)

    def into(
        self, result: np.ndarray, sources: Mapping[Function | Constant, np.ndarray]
    ) -> list[BoundLoop] | None:
        """Calls that add to `result`, and read these arrays in place of Functions and Constants.

        None if the arrays would need halos, or if the kernels are not our own.
        """
        if self._kernels is None or self._tensor.comm.size > 1:
            return None
        loops = [call for call in self._kernels if isinstance(call, BoundLoop)]
        pairs = {**sources, self._tensor: result}.items()
        addresses = dict(pair for item, array in pairs for pair in _addresses(item, array))
        return [loop.moved(addresses) for loop in loops]


def _addresses(item: Function | Constant, array: np.ndarray) -> Iterator[tuple[int, int]]:
    """Pairs of the address of each field of a Function, and of that field in `array`."""
    address = array.ctypes.data
    for dat in dats(item):
        yield dat.data_ro.ctypes.data, address
        address += dat.data_ro.nbytes


def _by_copies(
    assemble: VectorAssembler, result: np.ndarray, sources: Mapping[Function | Constant, np.ndarray]
) -> Callable[[], None]:
    writers = [(writer_of(item), values) for item, values in sources.items()]

    def call() -> None:
        for write, values in writers:
            write(values)
        result[:] = assemble()

    return call


class RowAssembler:
    """Assembles a 1-form `count` times. The caller fills the `rows` of its inputs in place.

    An input has a row for each time, or one for all. Where they can, kernels work on the rows.
    """

    def __init__(
        self, assemble: VectorAssembler, rows: Mapping[Function | Constant, np.ndarray], count: int
    ) -> None:
        self._kept = assemble, rows  # The calls hold only their addresses.
        self._followers = [x for x in followers(assemble.form) if x not in rows]
        (test,) = assemble.form.arguments()
        self.results = np.zeros((count, field_slices(test.function_space())[-1].stop))
        self._calls: list[Callable[[], object]] = []
        for number, result in enumerate(self.results):
            sources = {item: values[number % len(values)] for item, values in rows.items()}
            self._calls += assemble.into(result, sources) or [_by_copies(assemble, result, sources)]

    def __call__(self) -> np.ndarray:
        """A row for each time, in an array that the next call overwrites."""
        self.results.fill(0)
        for follower in self._followers:
            follower.update()
        with ASSEMBLY:
            for call in self._calls:
                call()
        return self.results


class MatrixAssembler(_Assembler):
    """Assembles a 2-form into one PETSc matrix, which has room for the entries of `pattern`."""

    def __init__(self, form: Form, pattern: Form, mat_type: str, parameters: Parameters) -> None:
        spaces = [argument.function_space() for argument in pattern.arguments()]
        form, pattern = map(with_plain_numbers, (form, pattern))
        nested = any(map(has_real, spaces))
        kinds = {"mat_type": "nest", "sub_mat_type": "aij"} if nested else {"mat_type": mat_type}
        super().__init__(form, parameters, near=None, **kinds)
        options = dict(self._options)
        if len(spaces[0]) == 1:
            # With only one block, `pattern` need not be compiled to learn which entries it has.
            measures = {integral.integral_type() for integral in pattern.integrals()}
            options["allocation_integral_types"] = tuple(sorted(measures))
        self._allocate = form_assembler(pattern, **options).allocate
        self._nested = spaces if nested else None
        if self._nested:
            with self._nest() as nest:
                rows = merged(nest.petscmat, *spaces)
            sizes = [(field_slices(space)[-1].stop, None) for space in spaces]
            self.matrix = PETSc.Mat().createAIJ(sizes, csr=_entries(rows), comm=spaces[0].comm)
        else:
            self._tensor = self._allocate()
            release_with(self, self._tensor)
            self.matrix = self._tensor.petscmat

    def __call__(self) -> PETSc.Mat:
        self.follow()
        with ASSEMBLY:
            self.matrix.zeroEntries()
            if not self._is_empty:
                self._fill()
            return self.matrix

    def _fill(self) -> None:
        if self._nested:
            with self._nest() as nest:
                self._assembler.assemble(tensor=nest)
                rows = merged(nest.petscmat, *self._nested)
            self.matrix.setValuesCSR(*_entries(rows))
            self.matrix.assemble()
        elif self._kernels is None:
            self._assembler.assemble(tensor=self._tensor)
        else:
            self._run_kernels()
            self.matrix.assemble()

    @contextmanager
    def _nest(self) -> Iterator["Tensor"]:
        """Firedrake's matrix, which would double the memory if it were kept."""
        nest = self._allocate()
        try:
            yield nest
        finally:
            destroy(nest)


def _entries(rows: csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts, columns = (x.astype(PETSc.IntType, copy=False) for x in (rows.indptr, rows.indices))
    return starts, columns, rows.data
