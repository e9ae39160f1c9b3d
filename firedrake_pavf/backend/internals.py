"""Every use of names that Firedrake and PyOP2 do not document as public.

None is touched on import. Assembly falls back on Firedrake's own assembler where the names behind
our kernels differ. Any other name that is missing raises `UnsupportedFiredrake`.
"""

import ctypes
import math
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import petsctools
import ufl
from firedrake import (
    INC,
    READ,
    CheckpointFile,
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Matrix,
    NonlinearVariationalSolver,
    get_interpolator,
)
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI
from ufl import AbstractFiniteElement

from .kernels.local import c_function
from .kernels.loops import Loop, Nodes, Operand, bound, c_source
from .libraries import Toolchain, shared_library
from .versions import needed_for

if TYPE_CHECKING:
    from firedrake.assemble import FormAssembler
    from pyop2 import op2
    from pyop2.compilation import Compiler

    Tensor: TypeAlias = op2.Global | Cofunction | Matrix  # what forms of rank 0, 1 and 2 give

Calls = list[Callable[[], object]]
_DIFFERENT = (AttributeError, ImportError, TypeError)  # what other internals would raise
_functions: dict[Hashable, str] = {}  # by PyOP2's key of each kernel


@needed_for("assembly")
def form_assembler(form: ufl.Form, **options: object) -> "FormAssembler":
    """Firedrake's reusable assembler, with the methods `allocate` and `assemble`."""
    from firedrake.assemble import _FORM_CACHE_KEY, get_assembler

    # Firedrake would expand the derivatives of a matrix's form, as the form compiler does again.
    is_plain = not form.base_form_operators()
    assembler = get_assembler(form, is_base_form_preprocessed=is_plain, **options)
    # Cached on the form that it holds, it would keep its result alive in a cycle of references.
    form._cache.pop(_FORM_CACHE_KEY, None)
    return assembler


@needed_for("assembly")
def release_with(owner: object, matrix: Matrix) -> None:
    """Let go of the entries of `matrix` as soon as `owner` has gone.

    PyOP2's matrix refers to itself, and would hold them until the cycle collector next runs.
    """
    attributes = [vars(block) for block in (matrix.M, *matrix.M)]

    def release() -> None:
        for each in attributes:
            each.pop("handle", None)

    weakref.finalize(owner, release).atexit = False


@needed_for("a field in the Real space")
def destroy(matrix: Matrix) -> None:
    """Free the entries of a matrix now. All ranks call this together."""
    for block in (*matrix.M, matrix.M):
        block.handle.destroy()


def direct_kernels(
    assembler: "FormAssembler", tensor: "Tensor", near: Function | None = None
) -> Calls | None:
    """Calls of our own C that assemble into `tensor`. None if Firedrake must assemble it.

    PyOP2 spends about 0.2 ms on each call. A vector comes out finished. For a number or a matrix,
    the caller first zeroes `tensor`, and afterwards adds up the ranks' parts. Cells and facets
    are skipped if the Function `near` is zero on all their nodes.
    """
    try:
        loops = assembler.parloops(tensor)
        kernels = _own_kernels(loops, near)
        arrays = dats(tensor) if isinstance(tensor, Cofunction) else []
        zeroing: Calls = [partial(array.data_wo_with_halos.fill, 0) for array in arrays]
        sums = [step for array in arrays if tensor.comm.size > 1 for step in _sum_of_ranks(array)]
        return zeroing + _halo_updates(loops) + kernels + sums
    except (RuntimeError, *_DIFFERENT):  # also NotImplementedError, and the compiler's
        return None


def _sum_of_ranks(array: "op2.Dat") -> Calls:
    return [partial(step, INC) for step in (array.local_to_global_begin, array.local_to_global_end)]


def _own_kernels(loops: "Sequence[op2.Parloop]", near: Function | None) -> Calls:
    if not loops:
        return []
    described = list(map(_described, loops))
    if near is not None:
        described = [
            x._replace(entities=_near(loop, near, x))
            for loop, x in zip(loops, described, strict=True)
        ]
    library = compiled(c_source(described), loops[0].comm, ["-lm"])
    if library is None:
        raise NotImplementedError("PyOP2 does not compile plain C")
    return bound(library, described)


def _described(loop: "op2.Parloop") -> Loop:
    from pyop2 import op2

    if loop.iterset._extruded or list(loop.accesses) != [INC] + [READ] * len(loop.arguments[1:]):
        raise NotImplementedError("a loop over columns, or with several results")
    operands = list(map(_operand, loop.arguments, loop.global_kernel.arguments))
    if loop.reduced_globals:
        # PyOP2 would first put a number into a buffer, which we do without.
        (result,) = loop.reduced_globals.values()
        operands[0] = operands[0]._replace(address=result.data._kernel_args_[0])
    elif not operands[0].nodes:
        raise NotImplementedError("a result with no nodes")
    for operand, expected in zip(
        operands, loop.local_kernel.code.default_entrypoint.args, strict=True
    ):
        if (operand.size, operand.dtype) != (math.prod(expected.shape), expected.dtype.numpy_dtype):
            raise NotImplementedError(f"the argument {expected.name}, which is packed otherwise")
    key = loop.local_kernel.cache_key
    if key not in _functions:
        _functions[key] = c_function(loop.local_kernel.code)
    size = int(loop.iterset.size)
    is_subset = isinstance(loop.iterset, op2.Subset)
    return Loop(_functions[key], operands, loop.iterset.indices[:size] if is_subset else size)


def _near(loop: "op2.Parloop", marker: Function, described: Loop) -> np.ndarray | int:
    """The entities of a loop that touch a marked node of a space in it."""
    tables = {table for argument in loop.arguments for table in argument.maps}
    touched = []
    for dat in dats(marker):
        for table in (x for x in tables if x.toset is getattr(dat.dataset, "set", None)):
            marked = dat.data_ro_with_halos.reshape(-1, dat.cdim).any(axis=1)
            touched.append(marked[table.values_with_halo].any(axis=1))
    entities = described.entities
    if not touched:
        return entities
    numbers = np.arange(entities, dtype=PETSc.IntType) if isinstance(entities, int) else entities
    return numbers[np.any(touched, axis=0)[numbers]]


def _operand(
    argument: "op2.DatParloopArg | op2.MatParloopArg", layout: "op2.DatKernelArg | op2.MatKernelArg"
) -> Operand:
    from pyop2 import op2

    is_matrix = type(layout) is op2.MatKernelArg and not layout.unroll
    is_array = type(layout) is op2.DatKernelArg and layout.index is None
    is_plain = is_matrix or is_array or type(layout) is op2.GlobalKernelArg
    if not is_plain or any(type(table) is not op2.MapKernelArg for table in layout.maps):
        raise NotImplementedError("a view, a mixed array, or nodes on another mesh")
    widths = np.ravel(layout.dims).tolist() if is_matrix else [int(np.prod(layout.dim))]
    tables = zip(argument.map_kernel_args, layout.maps, widths, strict=False)
    nodes = tuple(Nodes(address, table.arity, width) for address, table, width in tables)
    (address,) = argument._kernel_args_
    # On an interior facet, a kernel expects a number in the Real space once for each side.
    copies = 2 if getattr(layout, "double", False) else 1
    return Operand(address, argument.data.dtype, nodes, widths[0], is_array, copies)


def _halo_updates(loops: "Sequence[op2.Parloop]") -> Calls:
    from pyop2.types.dat import AbstractDat

    read_across_ranks = {}
    for loop in loops:
        for index in loop._g2l_idxs if loop.comm.size > 1 else ():
            if loop.accesses[index] is READ:
                read_across_ranks.update({id(d): d for d in loop.arguments[index].data})
    dats = [dat for dat in read_across_ranks.values() if isinstance(dat, AbstractDat)]
    # Everything is looked up now, while a missing name can still lead to the other path.
    steps = [(d, d.global_to_local_begin, d.global_to_local_end, d.halo_valid) for d in dats]

    def update() -> None:
        for dat, begin, end, _ in steps:
            if not dat.halo_valid:
                begin(READ)
                end(READ)

    return [update] if dats else []


def repeated_interpolation(
    expression: ufl.Interpolate, result: Function | Cofunction
) -> Callable[[], Function | Cofunction]:
    """A call that assembles `expression` into `result`, and compiles it at first use.

    Firedrake's own call would build its loops anew each time, which takes milliseconds.
    """
    interpolator = get_interpolator(expression)

    @cache
    def prepared() -> Callable[[], Function | Cofunction]:
        with suppress(*_DIFFERENT):
            from firedrake.interpolation import SameMeshInterpolator

            if isinstance(interpolator, SameMeshInterpolator):
                return interpolator._get_callable(tensor=result)
        return partial(interpolator.assemble, tensor=result)

    return lambda: prepared()()


def compiled(source: str, comm: MPI.Comm, linker_flags: Sequence[str] = ()) -> ctypes.CDLL | None:
    """C code as a library, built with PyOP2's compiler. None if Firedrake's internals differ.

    PyOP2's own `load` is not used. It loads damaged files, gives up when the optimiser crashes,
    and can cache the wrong library if one rank looks it up later than another.
    """
    try:
        from pyop2.configuration import configuration

        compiler = _compiler_class()((), linker_flags, debug=configuration["debug"])
        folder = Path(configuration["cache_dir"], "firedrake_pavf")
        toolchain = Toolchain(compiler.cc, compiler.cflags, compiler.ldflags, folder)
    except _DIFFERENT:
        return None
    return shared_library(source, toolchain, comm)


def _compiler_class() -> "type[Compiler]":
    from pyop2.compilation import _compiler, sniff_compiler

    return _compiler or _sniffed(sniff_compiler)


@cache
def _sniffed(sniff: "Callable[[str, MPI.Comm], type[Compiler]]") -> "type[Compiler]":
    return sniff(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)


@needed_for("the values of Functions")
def dats(item: Function | Cofunction | Constant) -> "list[op2.Dat]":
    """The objects that hold the values of `item`, one for each field."""
    return list(item.dat)


@needed_for("the values of Functions")
def halo_expiry(function: Function) -> Callable[[], None]:
    """A call that has the ranks exchange values again, after a write through a kept array.

    It leaves alone those that are read-only, as on a `RelabeledMesh`.
    """
    writeable = [dat for dat in dats(function) if dat._data.flags.writeable]
    for dat in writeable:
        _ = dat.halo_valid  # To set an attribute that has gone would pass unnoticed.

    def expire() -> None:
        for dat in writeable:
            dat.halo_valid = False

    return expire


@needed_for("the values of Functions")
def owned_size(field: WithGeometry) -> int:
    """The number of degrees of freedom on this rank, in a space that is not mixed."""
    return int(field.dof_dset.size * field.block_size)


@needed_for("a field in the Real space")
def dense_row(block: PETSc.Mat) -> np.ndarray:
    """This rank's entries of a block with one row. Its transposed product is wrong in parallel."""
    return block.getPythonContext().dat.data_ro.flatten()


@needed_for("function spaces")
def is_restricted(field: WithGeometry) -> bool:
    """Whether `field` is a `RestrictedFunctionSpace`."""
    return bool(field.boundary_set)


def have_same_nodes(first: WithGeometry, second: WithGeometry) -> bool:
    """Whether two spaces number their nodes alike, whatever the shapes of their values."""
    with needed_for("Dirichlet conditions in Firedrake's own solver"):
        return first.node_set is second.node_set


@needed_for("Dirichlet conditions")
def enclosing_spaces(bc: DirichletBC) -> list[WithGeometry]:
    """The space of a condition, the one that it is a component or a field of, and so on."""
    spaces = [bc.function_space()]
    while spaces[-1].parent is not None:
        spaces.append(spaces[-1].parent)
    return spaces


@needed_for("Dirichlet conditions")
def boundary_expression(bc: DirichletBC) -> ufl.core.expr.Expr:
    """The present data as the user wrote them, before Firedrake interpolated or projected them."""
    # Only data that can move have this attribute, so its absence from `bc` would prove nothing.
    if "_function_arg_update" not in DirichletBC.function_arg.fget.__code__.co_consts:
        raise AttributeError("DirichletBC no longer keeps its data in _function_arg_update")
    update = getattr(bc, "_function_arg_update", None)
    if isinstance(update, partial):
        return update.func.__self__.operand  # type: ignore[attr-defined]
    if update is not None:
        return update.__self__.source
    return bc._function_arg if hasattr(bc, "_function_arg") else ufl.as_ufl(bc.function_arg)


@needed_for("output to ParaView")
def paraview_frames(
    collection: Path, stem: str, comm: MPI.Comm
) -> Callable[[int, list[Function]], Path]:
    """A call that writes Functions as a numbered frame in the folder of an existing .pvd file.

    The call returns the path of the frame, and leaves the .pvd file alone.
    """
    from firedrake.output import VTKFile

    file = VTKFile(str(collection), comm=comm, mode="a")
    write_vtu = file._write_vtu
    _ = file.vtu_basename
    _ = file.counter
    file.vtu_basename = str(Path(file.basename, stem))

    def write(number: int, functions: list[Function]) -> Path:
        file.counter = iter([number])
        return Path(write_vtu(*functions))

    return write


@needed_for("checkpoints of this element")
def discontinuous_embedding(space: WithGeometry) -> WithGeometry:
    """A discontinuous Lagrange space whose nodal values determine a function in `space`."""
    from firedrake.embedding import get_embedding_dg_element

    element = get_embedding_dg_element(space.ufl_element(), space.value_shape)
    return FunctionSpace(space.mesh(), element)


@needed_for("checkpoints")
def owned_cell_nodes(space: WithGeometry) -> np.ndarray:
    """The nodes of each cell that this rank owns."""
    return space.cell_node_map().values


@needed_for("checkpoints")
def most_nodes_on_an_entity(space: WithGeometry) -> int:
    """The largest number of nodes on any vertex, edge, face or cell."""
    entities = space.finat_element.entity_dofs().values()
    return max(len(nodes) for by_number in entities for nodes in by_number.values())


@needed_for("forms with several labels")
def labelled_entities(mesh: MeshGeometry, integral_type: str, label: int) -> np.ndarray:
    """The cells or facets on this rank that an integral with this label runs over."""
    return mesh.measure_set(integral_type, label).indices


@needed_for("fields on submeshes")
def lies_on(other: MeshGeometry, mesh: MeshGeometry, integral_type: str, label: int | str) -> bool:
    """Whether `other` has each cell or facet of `mesh` over which this rank integrates."""
    entities = mesh.measure_set(integral_type, label)
    counterparts, _ = other.topology.trans_mesh_entity_map(
        mesh.topology, integral_type, label, None
    )
    return bool((counterparts.values_with_halo[entities.indices[: entities.size]] >= 0).all())


@needed_for("fields on submeshes")
def ancestors(mesh: MeshGeometry) -> list[MeshGeometry]:
    """A mesh, the one that it is a `Submesh` of, and so on."""
    parent = mesh.submesh_parent
    return [mesh, *(ancestors(parent) if parent is not None else ())]


def element_parts(element: AbstractFiniteElement) -> list[AbstractFiniteElement]:
    """The elements that a vector, product, enriched or modified element is made of."""
    if hasattr(element, "wrapee"):  # first, since it passes on the attributes of what it wraps
        return [element.wrapee]
    if hasattr(element, "_elements"):
        return list(element._elements)
    if hasattr(element, "_element"):
        return [element._element]
    return list(getattr(element, "factor_elements", None) or element.sub_elements[:1])


@needed_for("checkpoints")
def saved_ranks(file: CheckpointFile) -> int:
    """The number of ranks that wrote an open `CheckpointFile`."""
    topologies = file.h5pyfile["topologies"].values()
    distributions = next(group["distributions"] for group in topologies if "distributions" in group)
    return int(next(iter(distributions.values())).attrs["comm_size"])


@contextmanager
def solver_context(solver: NonlinearVariationalSolver) -> Iterator[None]:
    """What the preconditioner of a variational solver can see during a solve."""
    with needed_for("this preconditioner, unless fast_path=False"):
        from firedrake.dmhooks import add_hooks

        hooks = add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx)
        options = solver.inserted_options()
    with options, hooks:
        yield


@needed_for("gradients")
def whole_of(item: object) -> Function | None:
    """The mixed Function of which pyadjoint knows `item` to be a field, if there is one."""
    if isinstance(item, Function) and item.block_class is not None:
        return item._ad_args[0]
    return None
