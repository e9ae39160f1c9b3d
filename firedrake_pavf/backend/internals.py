"""Every use of names that Firedrake and PyOP2 do not document as public."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from firedrake import DirichletBC, FunctionSpace, dmhooks
from firedrake.assemble import get_assembler
from firedrake.embedding import get_embedding_dg_element
from pyop2 import op2
from pyop2.types.dat import AbstractDat


def form_assembler(form: ufl.Form, **options: Any) -> Any:
    """The reusable object behind `assemble`, with methods `allocate` and `assemble`."""
    return get_assembler(form, **options)


def direct_kernels(assembler: Any, tensor: Any) -> list[Callable[[], Any]] | None:
    """Calls that add the integrals over this rank's cells to `tensor`, with little Python.

    PyOP2 spends about 0.2 ms on each call. What the ranks must add up afterwards is left to the
    caller. Returns None on a Firedrake whose internals differ.
    """
    try:
        from pyop2.global_kernel import compile_global_kernel

        calls: list[Callable[[], Any]] = []
        read_across_ranks = {}
        for loop in assembler.parloops(tensor):
            for index in loop._g2l_idxs if loop.comm.size > 1 else ():
                if loop.accesses[index] is op2.READ:
                    read_across_ranks.update({id(d): d for d in loop.arguments[index].data})
            arguments = list(loop.arglist)
            if loop.reduced_globals:
                # Send a 0-form straight to its result instead of PyOP2's reduction buffer.
                (buffer,) = loop.reduced_globals
                arguments[arguments.index(buffer._kernel_args_[0])] = tensor._kernel_args_[0]
            kernel = compile_global_kernel(loop.global_kernel, loop.comm)
            calls.append(partial(kernel, 0, loop.iterset.size, *arguments))
        dats = [dat for dat in read_across_ranks.values() if isinstance(dat, AbstractDat)]
        return [partial(_update_halos, dats), *calls] if dats else calls
    except (AttributeError, ImportError, TypeError):
        return None


def compiled(source: str, comm: Any) -> Any:
    """C code as a `ctypes` library, from PyOP2's cache. None if Firedrake's internals differ."""
    try:
        from pyop2.compilation import load

        return load(source, "c", comm=comm)
    except (ImportError, TypeError):
        return None


def _update_halos(dats: list[Any]) -> None:
    for dat in dats:
        if not dat.halo_valid:
            dat.global_to_local_begin(op2.READ)
            dat.global_to_local_end(op2.READ)


def expire_halo(dat: Any) -> None:
    """Have the ranks exchange values again, unless those are read-only, as on a `RelabeledMesh`."""
    if dat._data.flags.writeable:
        dat.halo_valid = False


def add_halos_to_owners(dat: Any) -> None:
    """Finish the assembly of a vector that `direct_kernels` have added to."""
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)


def boundary_expression(bc: DirichletBC) -> Any:
    """The present data as the user wrote them, before Firedrake interpolated or projected them."""
    update = getattr(bc, "_function_arg_update", None)
    if isinstance(update, partial):
        return update.func.__self__.operand  # type: ignore[attr-defined]
    if update is not None:
        return update.__self__.source
    return bc._function_arg if hasattr(bc, "_function_arg") else ufl.as_ufl(bc.function_arg)


def paraview_frames(collection: Path, stem: str, comm: Any) -> Callable[[int, list[Any]], Path]:
    """A call that writes Functions as a numbered frame in the folder of an existing .pvd file.

    The call returns the path of the frame, and leaves the .pvd file alone.
    """
    from firedrake.output import VTKFile

    file = VTKFile(str(collection), comm=comm, mode="a")
    file.vtu_basename = str(Path(file.basename, stem))

    def write(number: int, functions: list[Any]) -> Path:
        file.counter = iter([number])
        return Path(file._write_vtu(*functions))

    return write


def discontinuous_embedding(space: Any) -> Any:
    """A discontinuous Lagrange space whose nodal values determine a function in `space`."""
    element = get_embedding_dg_element(space.ufl_element(), space.value_shape)
    return FunctionSpace(space.mesh(), element)


def owned_cell_nodes(space: Any) -> np.ndarray:
    """The nodes of each cell that this rank owns."""
    return space.cell_node_map().values


def labelled_entities(mesh: Any, integral_type: str, label: int) -> np.ndarray:
    """The cells or facets on this rank that an integral with this label runs over."""
    return mesh.measure_set(integral_type, label).indices


def element_parts(element: Any) -> list[Any]:
    """The elements that a vector, product, enriched or modified element is made of."""
    if hasattr(element, "wrapee"):  # first, since it passes on the attributes of what it wraps
        return [element.wrapee]
    if hasattr(element, "_elements"):
        return list(element._elements)
    if hasattr(element, "_element"):
        return [element._element]
    return list(getattr(element, "factor_elements", None) or element.sub_elements[:1])


def saved_ranks(file: Any) -> int:
    """The number of ranks that wrote an open `CheckpointFile`."""
    topologies = file.h5pyfile["topologies"].values()
    distributions = next(group["distributions"] for group in topologies if "distributions" in group)
    return int(next(iter(distributions.values())).attrs["comm_size"])


@contextmanager
def solver_context(solver: Any) -> Iterator[None]:
    """What the preconditioner of a variational solver can see during a solve."""
    hooks = dmhooks.add_hooks(solver.snes.getDM(), solver, appctx=solver._ctx)
    with solver.inserted_options(), hooks:
        yield
