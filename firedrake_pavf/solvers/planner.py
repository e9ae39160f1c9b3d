"""The one place that reads what the user said about solving, and makes plans from it.

An option that restates its default is dropped before anything is decided, and each decision looks
only at the options that it is about. So an option changes nothing but what it names.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from firedrake import VectorSpaceBasis
from firedrake.functionspaceimpl import WithGeometry
from ufl import Form

from .. import roundoff
from .defaults import Defaults, is_tolerance
from .factors.choices import FACTORISATIONS, Factoriser
from .options import Options, Usage, is_outer, only_reports, under
from .plan import Candidate, Decision, ForFiredrake, Plan, Task
from .problems.layout import Layout

_OTHERS = "startup_", "algebraic_", "multipliers_", "adjoint_"
_START_UP, _ALGEBRAIC, _MULTIPLIERS, _ADJOINT = _OTHERS
_CANONICAL = "the skew operator is a constant matrix"
_MOST_INEXACT = 20  # iterations, which gain six digits at the slowest contraction put up with
# These choose how to iterate. Limits and tolerances only say when to stop.
_KSP_METHODS = (
    "ksp_type",
    "ksp_norm",
    "ksp_pc_side",
    "ksp_convergence",
    "ksp_guess",
    "ksp_initial",
)
_SNES_METHODS = ("snes_linesearch", "snes_ksp_ew", "snes_fd", "snes_convergence", "npc_")
# With no others, FGMRES measures the true residual, and stops only when that is small.
_FAITHFUL = ("ksp_rtol", "ksp_max_it", "ksp_reuse_preconditioner", "ksp_gmres_restart")


@dataclass(frozen=True)
class Planner:
    """All that the user said about solving. See `TimeStepper` for the arguments."""

    _options: Options
    prefix: str | None
    usage: Usage
    fast_path: bool = True
    auxiliary: bool | None = None
    form_compiler_parameters: Mapping[str, object] = field(default_factory=dict)
    appctx: dict[str, object] | None = None
    Jp: Callable[[Form], Form] | None = None
    near_nullspace: Callable[[WithGeometry], VectorSpaceBasis] | None = None
    restore_invariant: bool = False
    conserve: tuple[Form, ...] = ()
    _has_own_preconditioner: bool = False

    @property
    def eliminates_mu(self) -> bool:
        """Whether to look for a way to."""
        return self.fast_path if self.auxiliary is None else not self.auxiliary

    def plan(self, task: Task) -> Plan:
        own = {k: v for k, v in self._options.items() if not k.startswith(_OTHERS)}
        mu = self._reason_for_mu(task, own)
        copies = 2 if mu and not task.apart else 1
        interleave = not Defaults(self, task, own).reason_for_firedrake_to_set_up
        layout = Layout(task.space, copies, task.conditions, interleave)
        return _Planning(self, task, layout, own, mu).plan()

    def _reason_for_mu(self, task: Task, options: Options) -> str:
        needs_mu = "" if task.nodal_mu else task.needs_mu
        if self.auxiliary is False and needs_mu:
            raise ValueError(
                "auxiliary=False needs a skew operator that is a constant matrix on components "
                "with the same element, boundary conditions and quadrature as in the mass form, or "
                f"an H that is the energy of the mass form. Here {needs_mu}: leave auxiliary out."
            )
        if not self.eliminates_mu:
            return "auxiliary=True" if self.auxiliary else "fast_path=False"
        if needs_mu or self.auxiliary is False:
            return needs_mu and f"{needs_mu}, and μ is no constant multiple of u"
        defaults = Defaults(self, task, options)
        sees_fields = defaults.kinds.get("fieldsplit") or defaults.reason_to_read_forms
        if task.nodal_mu and sees_fields and not task.conditions.multipliers:
            return f"{sees_fields} may name the fields of μ; auxiliary=False leaves them out"
        splits = options.get("pc_type") == "fieldsplit" and len(task.space) == 1
        return "fieldsplit needs two fields" if splits else ""

    def for_start_up(self, main: Plan) -> "Planner":
        """For the one-level solvers that serve the multistep scheme that has this plan."""
        shared = {key: self._options[key] for key in main.chosen}
        if shared.get("snes_type") == "ksponly":
            del shared["snes_type"]
        own = under(_START_UP, self._options)
        return replace(
            self,
            _options=shared | own,
            prefix=self._longer_prefix(_START_UP),
            usage=self.usage.of_those_under("", _START_UP),
            _has_own_preconditioner=not all(is_outer(key) or only_reports(key) for key in own),
        )

    def for_algebraic_fields(self) -> "Planner":
        return self._only(_ALGEBRAIC)

    def for_multipliers(self) -> "Planner":
        return self._only(_MULTIPLIERS)

    def for_derivatives(self) -> "Planner":
        """For adjoint solves. Its options count as read, since a run need not be differentiated."""
        planner = self._only(_ADJOINT)
        planner.usage.note(planner._options)
        return replace(planner, restore_invariant=self.restore_invariant)

    def _only(self, key: str) -> "Planner":
        """A problem of another kind gets only the options that are meant for it."""
        options = under(key, self._options)
        usage = self.usage.of_those_under(key)
        prefix = self._longer_prefix(key)
        return replace(self.with_defaults(), _options=options, prefix=prefix, usage=usage)

    def for_newton_directions(self) -> "Planner":
        """For a search that leaves only its linear solves to PETSc."""
        linear = {k: v for k, v in self._options.items() if not k.startswith("snes_")}
        return replace(self, _options=linear, prefix=None, fast_path=False)

    def with_defaults(self) -> "Planner":
        parameters = self.form_compiler_parameters
        return Planner({}, None, Usage(()), form_compiler_parameters=parameters, appctx=self.appctx)

    def with_exact_solves(self) -> "Planner":
        return replace(self, restore_invariant=False)

    def _longer_prefix(self, more: str) -> str | None:
        return None if self.prefix is None else self.prefix + more


class _Planning:
    """The decisions for one task, each with its reason."""

    def __init__(
        self, planner: Planner, task: Task, layout: Layout, options: Options, reason_for_mu: str
    ) -> None:
        self._planner = planner
        self._task = task
        self._layout = layout
        self._mu = reason_for_mu
        self._defaults = Defaults(planner, task, options).without_restated(layout)
        self._chosen = self._defaults.chosen
        self._all = self._defaults.completed(layout)
        self._newton = self._all["snes_type"] != "ksponly"
        self._keeps = self._all["ksp_reuse_preconditioner"]
        self._by_firedrake = bool(self._defaults.reason_for_firedrake_to_solve)
        # What is decided here counts as read, though PETSc may never see it.
        planner.usage.note(options.keys() - self._chosen.keys())
        decided = ("mat_type", "pmat_type", "sub_mat_type", "sub_pmat_type", "snes_lag_")
        planner.usage.note(
            k for k in options if k.startswith((*decided, "ksp_reuse_preconditioner"))
        )

    def plan(self) -> Plan:
        planner = self._planner
        defaults = self._defaults
        factoriser = self._factoriser
        linear = defaults.tolerances(newton=False)
        newton = defaults.tolerances(newton=True)
        ours = not defaults.reason_to_read_forms and planner.fast_path
        arguments = ForFiredrake(planner.appctx, planner.Jp, planner.near_nullspace)
        return Plan(
            layout=self._layout,
            keeps_mu=bool(self._mu),
            mat_type="baij" if self._all["mat_type"] == "baij" else "aij",
            for_firedrake=arguments if self._by_firedrake else None,
            iteration=self._iteration,
            newton=self._newton,
            inexact=self._inexact,
            at_once=self._direct and not self._is_tuned,
            simplified_iterations=self._simplified_iterations,
            tolerances=newton if self._newton else linear,
            loose=max(linear[0], newton[0]) > roundoff.ASSEMBLY or max(linear[1], newton[1]) > 0,
            factors=factoriser.choices(exact=False),
            exact_factors=factoriser.choices(exact=True),
            set_up_by=self._set_up_by(),
            keeps=self._keeps,
            lagged=defaults.lagged and (self._task.stages == 1 or self._by_firedrake),
            stationary=self._stationary,
            candidates=self._candidates(ours),
            checks_residual=bool(self._reason_to_check),
            reluctant_scaling=planner.near_nullspace is not None or "python" in defaults.kinds,
            direct=self._direct,
            usual_iteration=ours and not self._methods,
            prefix=planner.prefix,
            form_compiler_parameters=planner.form_compiler_parameters,
            chosen=tuple(self._chosen),
            usage=planner.usage,
            decisions={decision.topic: decision for decision in self._decisions()},
        )

    def _candidates(self, ours: bool) -> Candidate:
        is_staged = self._task.stages > 1
        has_its_own = self._methods or self._planner._has_own_preconditioner
        conditions = {
            Candidate.BORROWED: ours and self._keeps and not has_its_own,
            Candidate.DIAGONALISATION: is_staged and not self._factoriser.reason_against_several,
            Candidate.ON_CELLS: not (self._is_tuned or self._factoriser.reason_against_ours),
            # Whoever chose an iterative solver may have no room for a larger factorisation.
            Candidate.ALL_STAGES: is_staged and self._all["pc_type"] in FACTORISATIONS,
        }
        return Candidate(sum(each.value for each, holds in conditions.items() if holds))

    def _named(self, *starts: str) -> list[str]:
        return [key for key in self._chosen if key.startswith(starts) and not only_reports(key)]

    @cached_property
    def _methods(self) -> list[str]:
        """The options that choose another way to iterate."""
        nonlinear = _SNES_METHODS if self._newton else ()
        return self._named("snes_type", "snes_lag_", *_KSP_METHODS, *nonlinear)

    @cached_property
    def _is_tuned(self) -> bool:
        """Whether the user has said how to iterate or how far, so that the KSP must be used."""
        return bool(self._methods) or any(map(is_tolerance, self._chosen))

    @cached_property
    def _iteration(self) -> Options:
        outer = {key: value for key, value in self._all.items() if is_outer(key)}
        del outer["ksp_reuse_preconditioner"]
        if self._task.stages == 1 or self._by_firedrake:
            return outer
        # The chain of preconditioners decides when one application is enough, and when to lag.
        outer["ksp_type"] = "fgmres" if outer["ksp_type"] == "preonly" else outer["ksp_type"]
        return {key: value for key, value in outer.items() if not key.startswith("snes_lag_")}

    @cached_property
    def _inexact(self) -> bool:
        is_fixed = self._task.exact or any(map(is_tolerance, self._chosen))
        return self._planner.restore_invariant and not is_fixed

    @cached_property
    def _simplified_iterations(self) -> int:
        # An inexact preconditioner may move μ in one iteration, and show that in δ only in the
        # next.
        settles = self._layout.copies == 1 or (
            self._direct and not self._factoriser.tries_incomplete
        )
        if not (self._inexact and self._keeps and settles) or self._methods:
            return 0
        limit = str(self._chosen.get("snes_max_it" if self._newton else "ksp_max_it"))
        return min(int(limit), _MOST_INEXACT) if limit.isdigit() else _MOST_INEXACT

    @cached_property
    def _factoriser(self) -> Factoriser:
        foreign = bool(self._defaults.reason_for_firedrake_to_set_up)
        return Factoriser(self._layout, self._chosen, self._all, foreign, self._task.diagonal)

    def _set_up_by(self) -> Plan | None:
        if self._by_firedrake or not self._defaults.reason_for_firedrake_to_set_up:
            return None
        inner = {key: value for key, value in self._chosen.items() if not is_outer(key)}
        once = inner | {"snes_type": "ksponly", "ksp_type": "preonly"}
        planner = replace(self._planner, fast_path=False, restore_invariant=False)
        task = self._task._replace(linear=True, stages=1)
        return _Planning(planner, task, self._layout, once, self._mu).plan()

    @cached_property
    def _stationary(self) -> bool:
        if self._task.stages > 1:  # No preconditioner is exact, so the KSP only accelerates.
            return not self._named("snes_type", *_SNES_METHODS)
        # In a small problem, the kernels that this saves are not where the time goes.
        return self._newton and not (self._is_tuned or self._factoriser.reason_against_ours)

    @cached_property
    def _direct(self) -> bool:
        once = self._all["ksp_type"] == "preonly"
        methods = [key for key in self._methods if not (once and key == "ksp_type")]
        tuned = set(self._named("pc_factor", "mat_mumps")) - {"pc_factor_mat_solver_type"}
        return self._all["pc_type"] == "lu" and not (methods or tuned or self._planner.Jp)

    @cached_property
    def _reason_to_check(self) -> str:
        if self._newton or self._by_firedrake:
            return "Newton's method has it anyway" if self._newton else "Firedrake's solver"
        return ", ".join(key for key in self._named("ksp_", "snes_lag_") if key not in _FAITHFUL)

    def _decisions(self) -> list[Decision]:
        task = self._task
        factoriser = self._factoriser
        unknowns = "δ and μ" if self._mu else "the increment δ alone"
        unknowns += ", one after the other" if self._mu and task.apart else ""
        stages = f" in each of {task.stages} stages" if task.stages > 1 else ""
        spared = "μ = Lu, for a constant matrix L" if task.nodal_mu else _CANONICAL
        return [
            Decision(
                "Unknowns",
                f"{self._layout.space.dim()}{stages}: {unknowns}",
                self._mu or f"{spared} on the components",
            ),
            self._driver(),
            Decision("Preconditioner", factoriser.names[0], factoriser.reason),
            Decision("Rebuilt", *self._rebuilding()),
            Decision("Tolerance", *self._stopping()),
            Decision("Check", "the residual of each equation", self._reason_to_check)
            if self._reason_to_check
            else Decision("Check", "none, since FGMRES measures the true residual"),
        ]

    def _driver(self) -> Decision:
        methods = f"snes_type {self._all['snes_type']}, ksp_type {self._iteration['ksp_type']}"
        if self._by_firedrake:
            reason = self._defaults.reason_for_firedrake_to_solve
            return Decision("Driver", f"Firedrake's own solver, with {methods}", reason)
        choice = f"our SNES, with {methods}"
        if self._stationary:
            choice += " only where iterating with the preconditioner stalls"
        if self._simplified_iterations:
            choice = f"simplified Newton, z ← z − P⁻¹R(z), or where that fails {choice}"
        reasons = [
            *(["restore_invariant=True"] if self._simplified_iterations else []),
            *self._methods,
        ]
        usual = f"the default for a {'linear' if self._task.linear else 'nonlinear'} step"
        return Decision("Driver", choice, ", ".join(reasons) or usual)

    def _rebuilding(self) -> tuple[str, str]:
        if lags := self._named("snes_lag_") if self._task.stages == 1 else []:
            return "when PETSc decides", ", ".join(lags)
        named = ", ".join(self._named("ksp_reuse_preconditioner"))
        if self._keeps:
            return "when that pays", named
        preonly = self._all["ksp_type"] == "preonly" and "ksp_type preonly"
        usual = f"the default for pc_type {self._all['pc_type']}"
        firedrake = self._defaults.reason_for_firedrake_to_solve
        return "for each solve", firedrake or named or preonly or usual

    def _stopping(self) -> tuple[str, str]:
        named = [key for key in self._chosen if is_tolerance(key)]
        keys = sorted({"ksp_rtol", *named})
        values = ", ".join(f"{key} {float(self._all[key]):g}" for key in keys)
        if self._inexact:
            return (
                "inexact solves, to a fraction of the step's local error",
                "restore_invariant=True",
            )
        choice = f"round-off in each field of u, with {values}" if self._newton else values
        why_exact = self._task.exact * self._planner.restore_invariant
        return choice, ", ".join(named) or why_exact or "the default, which conserves to round-off"
