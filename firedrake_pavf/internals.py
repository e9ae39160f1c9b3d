"""Every use of names that Firedrake and PyOP2 do not document as public."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import DirichletBC, FunctionSpace
from firedrake.assemble import get_assembler
from firedrake.embedding import get_embedding_dg_element


def form_assembler(form: ufl.Form, **options: Any) -> Any:
    """The reusable object behind `assemble`, with methods `allocate` and `assemble`."""
    return get_assembler(form, **options)


def direct_kernels(assembler: Any, tensor: Any) -> list[Callable[[], Any]] | None:
    """Calls that add a form's integrals to `tensor`, with no Python between them and C.

    PyOP2 spends about 0.2 ms on each call, mostly preparing halo exchanges that one rank does
    not need. Returns None in parallel, and on a Firedrake whose internals differ.
    """
    try:
        from pyop2.global_kernel import compile_global_kernel

        calls: list[Callable[[], Any]] = []
        for loop in assembler.parloops(tensor):
            if loop.comm.size > 1:
                return None
            arguments = list(loop.arglist)
            if loop.reduced_globals:
                # Send a 0-form straight to its result instead of PyOP2's reduction buffer.
                (buffer,) = loop.reduced_globals
                arguments[arguments.index(buffer._kernel_args_[0])] = tensor._kernel_args_[0]
            kernel = compile_global_kernel(loop.global_kernel, loop.comm)
            calls.append(partial(kernel, 0, loop.iterset.size, *arguments))
        return calls
    except (AttributeError, ImportError, TypeError):
        return None


def boundary_expression(bc: DirichletBC) -> Any:
    """The boundary data as the user wrote it, before Firedrake interpolated it."""
    return bc._original_arg


def boundary_token(bc: DirichletBC) -> object:
    """An object that `set_value`, `homogenize` and `restore` replace."""
    return bc._function_arg


def discontinuous_embedding(space: Any) -> Any:
    """A discontinuous Lagrange space whose nodal values determine a function in `space`."""
    element = get_embedding_dg_element(space.ufl_element(), space.value_shape)
    return FunctionSpace(space.mesh(), element)


def owned_cell_nodes(space: Any) -> np.ndarray:
    """The nodes of each cell that this rank owns."""
    return space.cell_node_map().values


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
