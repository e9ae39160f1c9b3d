"""The options of a preconditioner, and of the factorisations to move on to if it fails."""

from functools import cached_property
from typing import Any

from firedrake.functionspaceimpl import WithGeometry

from ... import roundoff
from ...backend.vectors import is_real, main_mesh
from ..options import Options, is_outer, only_reports
from ..problems.layout import Layout
from .frontal.library import build
from .frontal.pc import ExactFrontalPC, FrontalPC
from .frontal.tree import ORDERING

FACTORISATIONS = ("lu", "cholesky")
_PACKAGE = "pc_factor_mat_solver_type"
PETSC_LU = {"pc_type": "lu", _PACKAGE: "petsc", "pc_factor_mat_ordering_type": ORDERING}
# Pivoting in an unsymmetric matrix can need three times the room that MUMPS foresees.
MUMPS = {"pc_type": "lu", _PACKAGE: "mumps", "mat_mumps_icntl_14": 200}
DIAGONAL = {"pc_type": "jacobi"}
_INCOMPLETE = {"pc_type": "ilu", "pc_factor_levels": 1}  # Level 0 takes 2.5 times the iterations.
FEW_UNKNOWNS = 5000  # unknowns, below which Python takes more of a step than the factors do
_FEW_RANKS = 4  # beyond these, work that each rank repeats costs more than MUMPS' messages
_OVERLAP = 4  # layers of nodes, over which the inverse of a perturbed mass matrix dies away


def is_small(space: WithGeometry) -> bool:
    return bool(space.dim() < FEW_UNKNOWNS)


def is_bulky(space: WithGeometry) -> bool:
    """Whether its factors fill in so much that even MUMPS takes long to make and to apply them."""
    return main_mesh(space).topological_dimension == 3 and not is_small(space)


def is_complete(options: Options) -> bool:
    """Whether these are the options of a factorisation of a whole matrix."""
    kinds = [value for key, value in options.items() if key.endswith("pc_type")]
    ours = any("FrontalPC" in str(value) for value in options.values())
    return options is DIAGONAL or ("asm" not in kinds and (ours or kinds[-1] in FACTORISATIONS))


def name_of(options: Options) -> str:
    kind = options["pc_type"]
    package = options.get(_PACKAGE)
    if "FrontalPC" in str(options.get("pc_python_type")):
        return "our multifrontal LU"
    if options is DIAGONAL:
        return "a division by the diagonal"
    if kind in FACTORISATIONS:
        packages = {"petsc": "PETSc's", "mumps": "MUMPS'"}
        return f"{packages.get(str(package), f'{package}')} {'LU' if kind == 'lu' else 'Cholesky'}"
    for prefix, place in (("sub_", "each subdomain"), ("telescope_", "one rank")):
        inner = {k.removeprefix(prefix): v for k, v in options.items() if k.startswith(prefix)}
        if inner.get("ksp_type") == "preonly" and "pc_type" in inner:
            return f"{name_of(inner)} on {place}"
    return f"pc_type {kind} {options.get('pc_python_type', '')}".strip()


class Factoriser:
    """Chooses factorisations, from the user's `chosen` options and `all` with the defaults.

    A `foreign` preconditioner is set up by Firedrake, which takes only one set of options.
    """

    def __init__(
        self, layout: Layout, chosen: Options, all: Options, foreign: bool, diagonal: bool
    ) -> None:
        self._layout = layout
        self._space = layout.space
        self._all = all
        self._foreign = foreign
        self._chosen = [key for key in chosen if not (is_outer(key) or only_reports(key))]
        is_ours = all["ksp_reuse_preconditioner"] and not (foreign or self._named("pc_", "mat_mu"))
        self._divides = diagonal and is_ours
        self.tries_incomplete = is_bulky(self._space) and is_ours and not diagonal
        self.tries_incomplete &= not layout.is_saddle

    def _named(self, *starts: str) -> str:
        return ", ".join(key for key in self._chosen if key.startswith(starts))

    @cached_property
    def _reason_for_one_choice(self) -> str:
        """Why no factorisation that lacks pivoting or runs on one rank will be tried first."""
        if self._foreign or self._all["pc_type"] not in FACTORISATIONS or self._named(_PACKAGE):
            return self._named("pc_type", _PACKAGE) or "the default where Firedrake sets it up"
        if not self._all["ksp_reuse_preconditioner"]:
            return "it is not kept, so it must pivot"
        if is_bulky(self._space):
            return "the default for a large problem in three dimensions"
        return self._named("pc_type", "pc_factor", "mat_mumps") * (self._space.comm.size > 1)

    @cached_property
    def reason_against_several(self) -> str:
        """Why there is to be only the one factorisation, of the matrix as it is assembled."""
        return self._reason_for_one_choice or self._named("pc_type", "pc_factor")

    @cached_property
    def reason_against_ours(self) -> str:
        return (
            self.reason_against_several
            or f"the default below {FEW_UNKNOWNS} unknowns" * self._suits_petsc
            or ("" if build(self._space.comm) else "ours could not be compiled")
        )

    @property
    def _suits_petsc(self) -> bool:
        return is_small(self._space) and not self._layout.is_saddle

    @property
    def reason(self) -> str:
        if self._divides:
            return "the step is explicit, and the mass matrix diagonal"
        if self.tries_incomplete:
            return "a large problem in three dimensions tries ILU(1) first, and then MUMPS"
        usual = "with multipliers" if self._layout.is_saddle else f"from {FEW_UNKNOWNS} unknowns on"
        return self.reason_against_ours or f"the default {usual}"

    @property
    def names(self) -> list[str]:
        return list(map(name_of, self.choices(exact=False)))

    def choices(self, exact: bool) -> tuple[Options, ...]:
        """If `exact`, the matrix stays as it is, so that factors should lose nothing of it."""
        asked = {key: value for key, value in self._all.items() if not is_outer(key)}
        if not self._foreign:
            del asked["mat_type"]
        if asked["pc_type"] not in FACTORISATIONS:
            return (asked,)
        # PETSc's own LU solves several times faster than MUMPS, but runs on one rank and does not
        # pivot, so it needs a Krylov method to check it.
        native = PETSC_LU | asked
        pivoting = MUMPS | asked
        if self._divides:
            return (DIAGONAL,)
        if self.tries_incomplete:
            local = _inner("sub_", {"ksp_type": "preonly", **_INCOMPLETE})
            subdomains = {"pc_type": "asm", **local}
            return (asked | (subdomains if self._space.comm.size > 1 else _INCOMPLETE), pivoting)
        if self._reason_for_one_choice:
            return ({"petsc": native, "mumps": pivoting}.get(asked.get(_PACKAGE, "mumps"), asked),)
        kind = ExactFrontalPC if exact else FrontalPC
        ranks = self._space.comm.size
        frontal = {"pc_type": "python", "pc_python_type": f"{kind.__module__}.{kind.__name__}"}
        choices: list[Options] = [] if self.reason_against_ours else [asked | frontal]
        if ranks == 1:
            pivoting.pop("pc_factor_mat_ordering_type", None)
        if self._layout.is_saddle:  # PETSc's own LU would stop at a zero on the diagonal.
            return (*choices * (ranks <= _FEW_RANKS), pivoting)
        if ranks == 1:
            return (*choices, native, pivoting)
        # MUMPS solves several times slower than an LU that one rank must compute alone.
        local = {"ksp_type": "preonly", **(frontal if choices else PETSC_LU)}
        choices = choices if ranks <= _FEW_RANKS else []
        if self._layout.copies == 1 and not is_small(self._space):
            choices.append({"pc_type": "asm", "pc_asm_overlap": _OVERLAP, **_inner("sub_", local)})
        if ranks <= _FEW_RANKS:
            gathered = {"pc_type": "telescope", "pc_telescope_reduction_factor": ranks}
            choices.append(gathered | _inner("telescope_", local))
        return (*choices, pivoting)


def around_real_fields(options: Options, space: WithGeometry) -> Options:
    """For Firedrake's own solver, which cannot put such fields into one matrix with the others."""
    real = [str(i) for i, field in enumerate(space) if is_real(field)]
    if not real or options["mat_type"] != "aij":
        return options
    if options["pc_type"] not in FACTORISATIONS:
        return {**options, "mat_type": "nest"}
    outer = {key: value for key, value in options.items() if is_outer(key)}
    among_numbers = {"ksp_type": "gmres", "ksp_rtol": roundoff.POLISHED, "pc_type": "none"}
    if len(real) == len(space):
        return {**outer, "mat_type": "matfree", **among_numbers}
    inner = {key: value for key, value in options.items() if key not in outer}
    return {
        **outer,
        **{"mat_type": "matfree", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"},
        "pc_fieldsplit_0_fields": ",".join(str(i) for i in range(len(space)) if str(i) not in real),
        "pc_fieldsplit_1_fields": ",".join(real),
        **_inner("fieldsplit_0_", {"ksp_type": "preonly", "pc_type": "python"}),
        "fieldsplit_0_pc_python_type": "firedrake.AssembledPC",
        **_inner("fieldsplit_0_assembled_", inner),
        **_inner("fieldsplit_1_", among_numbers),
    }


def _inner(prefix: str, options: Options) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}
