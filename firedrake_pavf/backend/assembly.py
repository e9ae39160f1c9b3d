"""Repeated assembly of one form, with as little Python as possible around the kernels."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from ufl import Form

from .internals import direct_kernels, form_assembler
from .real_blocks import Merged
from .shutdown import keep_world_alive
from .vectors import field_slices, has_real, read, summed

Parameters = Mapping[str, Any] | None
ASSEMBLY = PETSc.Log.Event("PAVFAssembly")


class _Assembler:
    """Compiles its form at first use."""

    def __init__(self, form: Form, parameters: Parameters, **options: Any) -> None:
        self.form, self._is_empty = form, form.empty()
        self._options = {"form_compiler_parameters": dict(parameters or {}), **options}

    @cached_property
    def _assembler(self) -> Any:
        # Whatever the package does with a mesh begins with an assembly, on all the mesh's ranks.
        keep_world_alive(self.form.ufl_domains()[0].comm)
        return form_assembler(self.form, **self._options)

    @cached_property
    def _tensor(self) -> Any:
        return self._assembler.allocate()

    @cached_property
    def _kernels(self) -> Any:
        return direct_kernels(self._assembler, self._tensor)

    def _run_kernels(self) -> None:
        for kernel in self._kernels:
            kernel()


class ScalarAssembler(_Assembler):
    """Evaluates a 0-form."""

    def __call__(self) -> float:
        if self._is_empty:
            return 0.0
        with ASSEMBLY:
            if self._kernels is None:
                return float(self._assembler.assemble(tensor=self._tensor))
            result = self._tensor.data
            result[0] = 0
            self._run_kernels()
            return float(summed(self._tensor.comm, result)[0])


class VectorAssembler(_Assembler):
    """Assembles a 1-form into an array that the next call may overwrite, or 0 if it is empty."""

    @cached_property
    def _owned(self) -> list[np.ndarray]:
        parts = field_slices(self._tensor.function_space())
        pairs = zip(self._tensor.dat, parts, strict=True)
        return [dat.data.reshape(-1)[: part.stop - part.start] for dat, part in pairs]

    def __call__(self) -> Any:
        if self._is_empty:
            return 0.0
        with ASSEMBLY:
            if self._kernels is None:
                return read(self._assembler.assemble(tensor=self._tensor))
            self._run_kernels()
            return self._owned[0] if len(self._owned) == 1 else np.concatenate(self._owned)


class MatrixAssembler(_Assembler):
    """Assembles a 2-form into one PETSc matrix, which has room for the entries of `pattern`."""

    def __init__(self, form: Form, pattern: Form, mat_type: str, parameters: Parameters) -> None:
        spaces = [argument.function_space() for argument in pattern.arguments()]
        nested = any(map(has_real, spaces))
        kinds = {"mat_type": "nest", "sub_mat_type": "aij"} if nested else {"mat_type": mat_type}
        super().__init__(form, parameters, **kinds)
        options = dict(self._options)
        if len(spaces[0]) == 1:
            # With only one block, `pattern` need not be compiled to learn which entries it has.
            measures = {integral.integral_type() for integral in pattern.integrals()}
            options["allocation_integral_types"] = tuple(sorted(measures))
        self._tensor = form_assembler(pattern, **options).allocate()
        self._merged = Merged(self._tensor.petscmat, *spaces) if nested else None
        self.matrix = self._merged.matrix if self._merged else self._tensor.petscmat

    def __call__(self) -> PETSc.Mat:
        with ASSEMBLY:
            self._tensor.petscmat.zeroEntries()
            if not self._is_empty:
                self._fill()
            if self._merged:
                self._merged()
            return self.matrix

    def _fill(self) -> None:
        if self._kernels is None:
            self._assembler.assemble(tensor=self._tensor)
        else:
            self._run_kernels()
            self._tensor.petscmat.assemble()
