"""The options that the user left out, filled in so that solves reach round-off."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from .. import roundoff
from ..backend.vectors import is_mixed
from .factors.choices import FACTORISATIONS, MUMPS, is_bulky, is_small
from .factors.frontal.tree import ORDERING
from .options import Options, are_the_same, is_true
from .plan import Task
from .preconditioning import cahouet_chabard
from .problems.layout import Layout

# These read the forms or the mesh hierarchy, so they need Firedrake's own solver around them.
_READ_FORMS = ("python", "fieldsplit", "mg", "patch", "fas", "bddc", "hpddm")
# Of those, the ones that can serve for many steps once Firedrake has set them up.
_KEPT = ("fieldsplit", "mg", "firedrake.P1PC", "firedrake.PMGPC", cahouet_chabard.PYTHON_TYPE)
_TRANSPOSING = ("bicg", "lsqr", "cgne", "cgls", "qcg", "ibcgs", "ksptransposeonly")
_BLOCK_AWARE = ("lu", "ilu", "bjacobi", "asm", "jacobi", "pbjacobi", "none")
_FULL_STEPS = ("none", "basic")  # the name from PETSc 3.26 on, and the one before
_FULL_STEP = _FULL_STEPS[PETSc.Sys.getVersion() < (3, 26)]
_NEWTON_RTOL = 1e-4  # a Newton iteration from a predicted guess gains no more than this
_DIRECT_MAX_IT = 60  # a reused factorisation that needs more would sooner be made again
_STAGES_MAX_IT = 1000  # PETSc's 10000 would put off the next preconditioner for minutes
# PETSc's own, and ours that depend on nothing.
_FIXED: Options = {
    **dict.fromkeys(("snes_rtol", "snes_atol", "snes_stol", "pc_factor_levels"), 0),
    **{"snes_max_it": 50, "snes_max_funcs": 10000, "snes_divergence_tolerance": 1e4},
    **{"snes_max_fail": 1, "snes_max_linear_solve_fail": 1, "snes_ksp_ew": False},
    **{"snes_lag_jacobian": 1, "snes_lag_preconditioner": 1, "snes_convergence_test": "default"},
    **{"snes_lag_jacobian_persists": False, "snes_lag_preconditioner_persists": False},
    **{"ksp_max_it": 10000, "ksp_atol": 1e-50, "ksp_divtol": 1e4, "ksp_gmres_restart": 30},
    **{"ksp_initial_guess_nonzero": False, "ksp_convergence_test": "default"},
    "mat_mumps_icntl_14": MUMPS["mat_mumps_icntl_14"],
}
_OF_FGMRES = {"ksp_pc_side": "right", "ksp_norm_type": "unpreconditioned"}


def is_tolerance(key: str) -> bool:
    return key in ("ksp_rtol", "ksp_atol", "snes_rtol", "snes_atol", "snes_stol")


class Arguments(Protocol):
    @property
    def fast_path(self) -> bool: ...
    @property
    def restore_invariant(self) -> bool: ...
    @property
    def Jp(self) -> Any: ...
    @property
    def near_nullspace(self) -> Any: ...


@dataclass(frozen=True)
class Defaults:
    """What follows from the options that the user has `chosen`. An empty reason means no."""

    arguments: Arguments
    task: Task
    chosen: Options

    @cached_property
    def kinds(self) -> dict[Hashable, str]:
        """The types of all solvers and preconditioners, each with an option that names it."""
        found = {}
        for key, kind in self.chosen.items():
            if key.endswith(("pc_type", "snes_type")):
                in_python = self.chosen.get(key.replace("pc_type", "pc_python_type"))
                is_kept = kind == "python" and in_python in _KEPT
                found[in_python if is_kept else kind] = f"{key} {kind}"
            elif key.endswith("pc_composite_pcs"):
                found |= dict.fromkeys(str(kind).split(","), f"{key} {kind}")
        return found

    @cached_property
    def reason_to_read_forms(self) -> str:
        """Why the preconditioner must be built from the forms each time."""
        chosen = self.chosen
        arguments = self.arguments
        reasons = [name for name in ("Jp", "near_nullspace") if getattr(arguments, name)]
        reasons += ["pmat_type"] * ("pmat_type" in chosen)
        reasons += ["mat_type"] * (chosen.get("mat_type", "aij") not in ("aij", "baij"))
        reasons += [key for k, key in self.kinds.items() if k in _READ_FORMS and k not in _KEPT]
        methods = [chosen.get("ksp_type"), chosen.get("snes_type")]
        reasons += [f"{x} needs its transpose" for x in methods if x in _TRANSPOSING]
        return ", ".join(reasons)

    @property
    def reason_for_firedrake_to_solve(self) -> str:
        """With several stages, such a preconditioner serves for the single-stage matrix instead."""
        if not self.arguments.fast_path:
            return "fast_path=False"
        return self.reason_to_read_forms if self.task.stages == 1 else ""

    @property
    def reason_for_firedrake_to_set_up(self) -> str:
        """Why the preconditioner needs one of Firedrake's solvers, on the fields of u."""
        kept = ", ".join(key for kind, key in self.kinds.items() if kind in _KEPT)
        return self.reason_for_firedrake_to_solve or self.reason_to_read_forms or kept

    @property
    def lagged(self) -> bool:
        return any(key.startswith("snes_lag_") for key in self.chosen)

    def tolerances(self, newton: bool) -> tuple[float, float]:
        """The loosest relative and absolute tolerances that the user set on the solution."""
        relative = ("snes_rtol", "snes_stol") if newton else ("ksp_rtol",)
        absolute = ("snes_atol", "ksp_atol") if newton else ("ksp_atol",)
        loosest = (max(float(self.chosen.get(k, 0)) for k in keys) for keys in (relative, absolute))
        return next(loosest), next(loosest)

    def without_restated(self, layout: Layout) -> "Defaults":
        """Only the options that change something."""
        left = self
        for key in self.chosen:
            # Where solves would be inexact, even the usual tolerance asks for something else.
            if self.arguments.restore_invariant and is_tolerance(key) and key != "ksp_atol":
                continue
            others = replace(left, chosen={k: v for k, v in left.chosen.items() if k != key})
            asked = left.completed(layout)[key]
            usual = others._in_force(layout)
            is_full_step = key == "snes_linesearch_type" and asked in _FULL_STEPS
            if key in usual and are_the_same(_FULL_STEP if is_full_step else asked, usual[key]):
                left = others
        return left

    def _in_force(self, layout: Layout) -> Options:
        options = self.completed(layout)
        ordered = options["pc_type"] == "lu" and options["ksp_reuse_preconditioner"]
        ordered &= self.chosen.get("pc_factor_mat_solver_type", "petsc") == "petsc"
        ordering = {"pc_factor_mat_ordering_type": ORDERING} if ordered else {}
        krylov = _OF_FGMRES if options["ksp_type"] == "fgmres" else {}
        if "pc_type" not in self.chosen and is_bulky(layout.space):
            del options["pc_type"]  # There the default tries something else before it.
        return {**_FIXED, **krylov, **ordering, **options}

    def completed(self, layout: Layout) -> dict[str, Any]:
        """All options but those of a factorisation, for which see `Factoriser`."""
        options = dict(self.chosen)
        space = layout.space
        linear = self.task.linear
        # One solve with an old Jacobian would not be a step of the scheme.
        lags = not are_the_same(options.get("snes_lag_jacobian", 1), 1)
        options.setdefault("snes_type", "ksponly" if linear and not lags else "newtonls")
        _refuse_what_cannot_work(options, linear)
        newton = options["snes_type"] != "ksponly"
        if newton and options.setdefault("snes_linesearch_type", _FULL_STEP) == "cp":
            options.setdefault("snes_linesearch_atol", 0)  # It would end the whole solve.

        assembled = options.get("pmat_type", options.get("mat_type")) not in ("matfree", "nest")
        direct = options.setdefault("pc_type", "lu" if assembled else "jacobi") in FACTORISATIONS
        ours = not self.reason_for_firedrake_to_solve
        exact = direct and not (ours or self.arguments.Jp or self.lagged)
        options.setdefault("ksp_type", "preonly" if exact else "fgmres")
        iterates = options["ksp_type"] not in ("preonly", "none")
        # The increment is a small part of u, so 1e-13 of it is round-off in u. Small problems
        # run for many more steps and an iteration costs them little, so they get another digit.
        round_off = roundoff.POLISHED if is_small(space) else roundoff.ASSEMBLY
        options.setdefault("ksp_rtol", _NEWTON_RTOL if newton else round_off)

        staged = ours and self.task.stages > 1  # The preconditioner is then never exact anyway.
        lasting = direct or any(kind in _KEPT for kind in self.kinds)
        usual = (iterates or self.lagged) if staged else lasting
        keeps = is_true(options.get("ksp_reuse_preconditioner", usual))
        options["ksp_reuse_preconditioner"] = keeps = ours and (iterates or staged) and keeps
        if ours and iterates and not newton:
            options.setdefault("ksp_initial_guess_nonzero", True)
        if staged or (direct and keeps):
            options.setdefault("ksp_max_it", _DIRECT_MAX_IT if direct else _STAGES_MAX_IT)

        blocks = not self.reason_for_firedrake_to_set_up and _suits_blocks(options, space)
        if options.setdefault("mat_type", "baij" if blocks else "aij") == "baij" and len(space) > 1:
            options["mat_type"] = "aij"
        return options


def _refuse_what_cannot_work(options: Options, linear: bool) -> None:
    for key in ("snes_mf", "snes_mf_operator"):
        if is_true(options.get(key, False)):
            raise ValueError(
                f"{key} takes finite differences, which Firedrake does not support. Use "
                "mat_type matfree, which applies the exact Jacobian without a matrix."
            )
    if options["snes_type"] == "ksponly" and not linear:
        raise ValueError(
            "snes_type ksponly would stop after one Newton iteration, but this scheme's step "
            "is nonlinear. Remove that option, or use PAVF() or Kahan()."
        )


def _suits_blocks(options: Options, space: WithGeometry) -> bool:
    return (
        not is_mixed(space)
        and space.block_size > 1
        and all(v in _BLOCK_AWARE for k, v in options.items() if k.endswith("pc_type"))
        and all(v in ("petsc", "mumps") for k, v in options.items() if k.endswith("solver_type"))
    )
