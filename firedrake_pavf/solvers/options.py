"""The user's PETSc options, completed with defaults that reach round-off."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import petsctools
from firedrake.petsc import PETSc
from ufl import Form

from .frontal.library import build
from .frontal.pc import ExactFrontalPC, FrontalPC
from .frontal.tree import ORDERING
from .layout import Layout

STARTUP, ALGEBRAIC = "startup_", "algebraic_"
_FACTORISATIONS = ("lu", "cholesky")
# These read the forms or the mesh hierarchy, so they need Firedrake's own solver around them.
_NEED_FIREDRAKE = ("python", "fieldsplit", "mg", "patch", "fas", "bddc", "hpddm")
# Of those, the ones that can serve for many steps.
_KEPT = ("fieldsplit", "mg", "firedrake.P1PC", "firedrake.PMGPC")
_FULL_STEP = "none" if PETSc.Sys.getVersion() >= (3, 26) else "basic"
_SMALL = 5000
_FEW_RANKS = 4
_OVERLAP = 4
_NATIVE = {"pc_type": "lu", "pc_factor_mat_ordering_type": ORDERING}
# Options that only print, and those with which FGMRES still measures the true residual.
_REPORTING = ("monitor", "view", "converged_reason")
_FAITHFUL = (
    "pc_",
    "sub_",
    "mg_",
    "pmg_",
    "mat_",
    "ksp_rtol",
    "ksp_max_it",
    "ksp_reuse_preconditioner",
)
_BLOCK_AWARE = ("lu", "ilu", "bjacobi", "asm", "jacobi", "pbjacobi", "none")


@dataclass(frozen=True)
class SolverOptions:
    """All that the user said about solving."""

    parameters: dict[str, Any] = field(default_factory=dict)
    prefix: str | None = None
    fast_path: bool = True
    auxiliary: bool | None = None
    form_compiler_parameters: dict[str, Any] = field(default_factory=dict)
    appctx: dict[str, Any] | None = None
    Jp: Callable[[Form], Form] | None = None
    near_nullspace: Any = None
    restore_invariant: bool = False
    conserve: tuple[Form, ...] = ()

    def for_startup(self) -> "SolverOptions":
        """The options of the AVF solver that starts a multistep scheme."""
        shared = self._own()
        if shared.get("snes_type") == "ksponly":
            del shared["snes_type"]
        prefix = None if self.prefix is None else self.prefix + STARTUP
        own = _under(STARTUP, self.parameters)
        return replace(self, parameters=shared | own, prefix=prefix)

    def for_algebraic(self) -> "SolverOptions":
        """The options of the solver for algebraic fields, whose problem is of another kind."""
        return SolverOptions(
            _under(ALGEBRAIC, self.parameters),
            None if self.prefix is None else self.prefix + ALGEBRAIC,
            form_compiler_parameters=self.form_compiler_parameters,
            appctx=self.appctx,
        )

    @property
    def needs_fields(self) -> bool:
        """Whether Firedrake must set the preconditioner up, on a space with the fields of u."""
        return self.needs_firedrake_solver or any(kind in _KEPT for kind in self._types())

    @property
    def needs_firedrake_solver(self) -> bool:
        """Whether each step must go through Firedrake's own variational solver."""
        parameters = self._own()
        return (
            not self.fast_path
            or self.Jp is not None
            or self.near_nullspace is not None
            or "pmat_type" in parameters
            or parameters.get("mat_type", "aij") not in ("aij", "baij")
            or any(kind in _NEED_FIREDRAKE for kind in self._types() if kind not in _KEPT)
        )

    def _types(self) -> list[Any]:
        """Of all solvers and preconditioners. Those in Python that are kept go by their class."""
        own = self._own()
        kinds = {k: v for k, v in own.items() if k.endswith(("pc_type", "snes_type"))}
        classes = {k: own.get(k.replace("pc_type", "pc_python_type")) for k in kinds}
        return [
            classes[k] if v == "python" and classes[k] in _KEPT else v for k, v in kinds.items()
        ]

    @property
    def startup_can_borrow(self) -> bool:
        """Whether the start-up solver asks for nothing that another's preconditioner lacks."""
        return self.for_startup().trusted and all(map(is_outer, _under(STARTUP, self.parameters)))

    @property
    def matched(self) -> bool:
        """Whether solves stop at an error that the step's own error decides."""
        return self.restore_invariant and not any(
            key.endswith("tol") and is_outer(key) for key in self._own()
        )

    @property
    def sweeps(self) -> bool:
        """Whether such solves may do without a SNES and a KSP, as no option is meant for those."""
        outer = {key: value for key, value in self._own().items() if is_outer(key)}
        outer.pop("ksp_reuse_preconditioner", None)
        return self.matched and outer in ({}, {"ksp_type": "fgmres"})

    @property
    def lagged(self) -> bool:
        """Whether PETSc itself keeps a matrix from one solve to the next."""
        return any(key.startswith("snes_lag_") for key in self._own())

    @property
    def is_loose(self) -> bool:
        """Whether the user set a tolerance that can stop a solve short of round-off."""
        relative, absolute = map(max, self.tolerances(False), self.tolerances(True))
        return relative > 1e-13 or absolute > 0

    @property
    def trusted(self) -> bool:
        """Whether a linear solve that reports convergence needs no check of its residual."""
        return not self.needs_firedrake_solver and all(
            key.startswith(_FAITHFUL) or (key, value) == ("ksp_type", "fgmres")
            for key, value in self._effective().items()
        )

    @property
    def direct(self) -> bool:
        """Whether these options leave a direct solver as robust as it is by default."""
        robust = {"ksp_type": ("fgmres", "preonly"), "pc_type": ("lu",), "snes_type": ("ksponly",)}
        harmless = ("ksp_rtol", "snes_rtol", "ksp_reuse_preconditioner", "pc_factor_mat_solver")
        return self.Jp is None and all(
            key.startswith(harmless) or value in robust.get(key, ())
            for key, value in self._effective().items()
        )

    @property
    def has_foreign_preconditioner(self) -> bool:
        """Whether the preconditioner may rest on more than the forms of the step."""
        return self.near_nullspace is not None or "python" in self._types()

    def allows_other_factors(self, space: Any) -> bool:
        """Whether the kept LU may give way to factors that are quicker to solve with."""
        untouched = self.direct and not any(key.startswith("pc_factor") for key in self._own())
        kept = self.complete(space, linear=True)["ksp_reuse_preconditioner"]
        return untouched and kept and space.dim() >= _SMALL and _is_sparse_enough(space)

    def tolerances(self, newton: bool) -> tuple[float, float]:
        """The loosest relative and absolute tolerances that the user set on the solution."""
        own = self._own()
        relative = ("snes_rtol", "snes_stol") if newton else ("ksp_rtol",)
        absolute = ("snes_atol", "ksp_atol") if newton else ("ksp_atol",)
        return (
            max(float(own.get(key, 0)) for key in relative),
            max(float(own.get(key, 0)) for key in absolute),
        )

    def _effective(self) -> dict[str, Any]:
        return {k: v for k, v in self._own().items() if not any(word in k for word in _REPORTING)}

    def _own(self) -> dict[str, Any]:
        return {k: v for k, v in self.parameters.items() if not k.startswith((STARTUP, ALGEBRAIC))}

    def complete(self, space: Any, linear: bool) -> dict[str, Any]:
        """The options for a problem on `space`, with all defaults filled in."""
        options = self._own()
        for key in ("snes_mf", "snes_mf_operator"):
            if is_true(options.get(key, False)):
                raise ValueError(
                    f"{key} takes finite differences, which Firedrake does not support. Use "
                    "mat_type matfree, which applies the exact Jacobian without a matrix."
                )
        fast = not self.needs_firedrake_solver
        # One solve with an old Jacobian would not be a step of the scheme.
        lagged = any(key.startswith("snes_lag_jacobian") for key in options)
        options.setdefault("snes_type", "ksponly" if linear and not lagged else "newtonls")
        if options["snes_type"] == "ksponly" and not linear:
            raise ValueError(
                "snes_type ksponly would stop after one Newton iteration, but this scheme's step "
                "is nonlinear. Remove that option, or use PAVF() or Kahan()."
            )
        if options["snes_type"] != "ksponly":
            options.setdefault("snes_linesearch_type", _FULL_STEP)
        if options.get("snes_linesearch_type") == "cp":
            options.setdefault("snes_linesearch_atol", 0)  # It would end the whole solve.

        assembled = options.get("pmat_type", options.get("mat_type")) not in ("matfree", "nest")
        direct = options.setdefault("pc_type", "lu" if assembled else "jacobi") in _FACTORISATIONS
        exact = direct and not fast and self.Jp is None and not self.lagged
        options.setdefault("ksp_type", "preonly" if exact else "fgmres")
        iterates = options["ksp_type"] not in ("preonly", "none")
        # The increment is a small part of u, so 1e-13 of it is round-off in u. Small problems run
        # for many more steps and an iteration costs them little, so they get another digit.
        round_off = 1e-14 if space.dim() < _SMALL else 1e-13
        options.setdefault("ksp_rtol", round_off if options["snes_type"] == "ksponly" else 1e-4)
        lasting = direct or any(kind in _KEPT for kind in self._types())
        keep = fast and iterates and is_true(options.get("ksp_reuse_preconditioner", lasting))
        options["ksp_reuse_preconditioner"] = keep
        if fast and iterates and options["snes_type"] == "ksponly":
            options.setdefault("ksp_initial_guess_nonzero", True)
        if direct:
            _complete_factorisation(options, space, keep)
        options.setdefault(
            "mat_type", "baij" if not self.needs_fields and _suits_blocks(options, space) else "aij"
        )
        if options["mat_type"] == "baij" and len(space) > 1:
            options["mat_type"] = "aij"
        return options

    def preconditioners(self, layout: Layout, linear: bool, exact: bool) -> list[dict[str, Any]]:
        """The options of the preconditioner, and then those to move on to if it fails.

        If `exact`, the matrix stays as it is, so that factors should lose nothing of it.
        """
        space, own = layout.space, self._own()
        complete = self.complete(space, linear)
        first = {k: v for k, v in complete.items() if not is_outer(k) and k != "mat_type"}
        if first["pc_type"] not in _FACTORISATIONS or "pc_factor_mat_solver_type" in own:
            return [first]
        pivoting = {"mat_mumps_icntl_14": 200, **first, "pc_factor_mat_solver_type": "mumps"}
        frontal = self.allows_other_factors(space) and build(space.comm)
        local = _frontal(exact) if frontal else _NATIVE
        if first["pc_factor_mat_solver_type"] == "petsc":
            pivoting.pop("pc_factor_mat_ordering_type")
            return [local, first, pivoting] if frontal else [first, pivoting]
        tuned = first["pc_type"] != "lu" or any(k.startswith(("pc_f", "mat_mumps")) for k in own)
        if tuned or not complete["ksp_reuse_preconditioner"] or not _is_sparse_enough(space):
            return [first]
        # MUMPS solves several times slower than an LU that one rank must compute alone.
        few = space.comm.size <= _FEW_RANKS
        choices = [local] if frontal and few else []
        if layout.copies == 1 and space.dim() >= _SMALL:
            choices.append({"pc_type": "asm", "pc_asm_overlap": _OVERLAP, **_inner("sub_", local)})
        if few:
            gathered = {"pc_type": "telescope", "pc_telescope_reduction_factor": space.comm.size}
            choices.append(gathered | _inner("telescope_", local))
        return [*choices, first]


def _frontal(exact: bool) -> dict[str, Any]:
    kind = ExactFrontalPC if exact else FrontalPC
    return {"pc_type": "python", "pc_python_type": f"{kind.__module__}.{kind.__name__}"}


def _inner(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in {"ksp_type": "preonly", **options}.items()}


def _is_sparse_enough(space: Any) -> bool:
    return space.mesh().unique().topological_dimension < 3 or space.dim() < _SMALL


def is_outer(key: str) -> bool:
    """Whether an option is for the SNES and its KSP, and not for the preconditioner."""
    return key.startswith(("snes_", "ksp_", "npc_"))


def _complete_factorisation(options: dict[str, Any], space: Any, keep: bool) -> None:
    # PETSc's own LU solves several times faster than MUMPS, but factorises slowly in 3D, runs
    # on one rank and does not pivot, so it needs a Krylov method to check it.
    native = keep and space.comm.size == 1 and _is_sparse_enough(space)
    package = options.setdefault("pc_factor_mat_solver_type", "petsc" if native else "mumps")
    if package == "petsc":
        options.setdefault("pc_factor_mat_ordering_type", ORDERING)
    if package == "mumps":
        options.setdefault("mat_mumps_icntl_14", 200)
    if keep:
        options.setdefault("ksp_max_it", 60)


def _suits_blocks(options: dict[str, Any], space: Any) -> bool:
    return (
        len(space) == 1
        and space.block_size > 1
        and all(v in _BLOCK_AWARE for k, v in options.items() if k.endswith("pc_type"))
        and all(v in ("petsc", "mumps") for k, v in options.items() if k.endswith("solver_type"))
    )


def is_true(value: Any) -> bool:
    """Read a flag as PETSc does, where a bare option means true."""
    return str(value).lower() not in ("false", "0", "no", "off")


def _under(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {k.removeprefix(prefix): v for k, v in options.items() if k.startswith(prefix)}


def gather_parameters(
    solver_parameters: Mapping[str, Any] | None, options_prefix: str | None
) -> tuple[dict[str, Any], str | None]:
    """Flatten the user's dictionary and lay the command line over it. Also returns the prefix."""
    if not isinstance(solver_parameters, Mapping | None):
        raise TypeError(
            "solver_parameters must be a dictionary of PETSc options, but got "
            f"{type(solver_parameters).__name__}."
        )
    parameters = petsctools.flatten_parameters(dict(solver_parameters or {}))
    if options_prefix is None:
        return parameters, None
    prefix = options_prefix if options_prefix[-1:] in ("", "_") else options_prefix + "_"
    return parameters | _under(prefix, PETSc.Options().getAll()), prefix
