"""A system made ready for stepping: quadrature pinned, and t and dt replaced by our own."""

from functools import cached_property
from typing import Any, Final

import numpy as np
from firedrake import Constant, Function
from ufl import Form
from ufl.classes import Expr

from ...backend import constants
from ...backend.vectors import lengths, on_any_rank
from ...schemes.rule import Hamiltonian, Implicitness, StepRule
from ...solvers.plan import Task
from ...solvers.planner import Planner
from ...solvers.problems.formulation import StepEquations
from ...symbolic.forms import (
    depends_on,
    total,
)
from ...symbolic.splitting import split_quadratic
from ...system import HamiltonianSystem, conditions_for_mu, dirichlet_nodes, prepared_forms
from .boundary import Boundary
from .boundary_mu import BoundaryMu
from .canonical_pairs import ImpliedConditions
from .elimination import Elimination
from .forms import Forms
from .gauging import Gauging
from .properties import Properties
from .time_variables import TimeVariables
from .work import Work

_FIND_MU_FIRST = Implicitness.EXPLICIT, Implicitness.LINEARISED


class SemiDiscreteSystem:
    """The forms, spaces and boundary data that all parts of a stepper share. It owns no solver.

    Its structure is fixed. The values of the user's coefficients are not, and `try_to_refresh`
    says whether the structure still holds for new ones.

    Attributes
    ----------
    fields
        Where each of the `measured` fields lies in a level. Sizes and errors are taken of these,
        which are all but the multipliers and the defined fields.
    has_algebraic_values
        Whether H reads values that are solved for at each level.
    stepped
        A mask of the degrees of freedom that have an equation in time.
    version
        Counts the changes of the user's inputs. Caches compare it; see `cached_by`.
    """

    def __init__(
        self,
        system: HamiltonianSystem,
        t: Constant | Function,
        dt: float,
        planner: Planner,
        work: Work,
    ) -> None:
        u = system.u
        self.work: Final = work
        self.u: Final = u
        self.space: Final = u.function_space()
        self.comm: Final = self.space.comm
        self.parameters: Final = planner.form_compiler_parameters
        self.time: Final = TimeVariables(t, dt, system.prescribed)
        clock = self.time.clock
        prepared = prepared_forms(system, self.parameters)
        prepared.interpolants.refuse_time(self.time.moves)
        forms = Forms(prepared, u, self.time)
        boundary = Boundary(
            u, system.bcs, ImpliedConditions(system, prepared, self.time), self.time
        )
        self.forms: Final = forms
        self.boundary: Final = boundary
        self.algebraic: Final = prepared.algebraic
        self.multipliers: Final = prepared.multipliers
        self.defined: Final = prepared.defined
        self.unstepped: Final = prepared.unstepped
        self.stepped: Final = boundary.free & ~self.unstepped.dofs
        self.measured: Final = ~(self.multipliers | self.defined)
        self.fields: Final = self.measured.slices
        # Multipliers are found by a solver of their own, which always eliminates μ if it can.
        eliminates = planner.eliminates_mu or bool(self.multipliers)
        splits = planner.fast_path or eliminates
        parts = split_quadratic(forms.H, u, clock) if splits else (Form([]), forms.H)
        self.hamiltonian: Final = Hamiltonian(
            u, forms.H, *parts, self.parameters, forms.polarisations, self.algebraic.entries
        )
        mu_free = ~dirichlet_nodes(u, conditions_for_mu(system, boundary.conditions))
        if not (system._checked and system._checked.covers(prepared, mu_free)):
            prepared.check_structure(mu_free)
        self.boundary_mu: Final = BoundaryMu(system, forms, boundary)
        self.boundaries: Final = [boundary, *filter(None, [self.boundary_mu.data])]
        self.has_algebraic_values: Final = bool(self.algebraic) or self.boundary_mu.binds_u
        self._gauging: Final = Gauging(forms, boundary, self.boundary_mu)
        self.conditions: Final = self._gauging.conditions
        self.exchanges_energy: Final = (
            self.boundary_mu.open or not total([forms.dissipation, forms.source]).empty()
        )
        self.elimination: Final = Elimination(
            forms, self.hamiltonian, boundary, self.boundary_mu, eliminates
        )
        self.properties = self._measured()
        self.version = 0

    def _measured(self) -> Properties:
        return Properties(self.forms, self.boundary.free, self.boundary_mu)

    def try_to_refresh(self) -> bool:
        """Take up new values of the user's inputs. False means that a new system is needed."""
        self.version += 1
        self.time.start_afresh()
        if not self.boundary.try_to_refresh():
            return False
        self.forms.prepared.interpolants.refresh()
        self.forms.parts_of_source.refresh()
        if not (self.boundary_mu.try_to_refresh() and self._gauging.try_to_refresh()):
            return False
        if not self.properties.watch.changed(self.comm):
            return self.elimination.try_to_refresh(has_new_operator=False)
        self.forms.prepared.check_structure(self.boundary_mu.free)
        properties = self._measured()
        if vars(self.properties).get("is_lumped") and not properties.is_lumped:
            return False
        if not self.elimination.try_to_refresh(has_new_operator=True):
            return False
        self.properties = properties
        return True

    @property
    def data(self) -> list[Expr]:
        """The Dirichlet data of u and of μ, in the user's t."""
        return [g for boundary in self.boundaries for g in boundary.expressions]

    @property
    def has_moving_data(self) -> bool:
        return any(boundary.moving for boundary in self.boundaries)

    @property
    def has_budget(self) -> bool:
        """Whether dissipation, a source or Dirichlet data can change the energy."""
        return self.exchanges_energy or self.boundary.moving

    @cached_property
    def has_unmetered_work(self) -> bool:
        """Whether moving Dirichlet data do work that shows only in the change of the energy."""
        on_algebraic = (self.boundary.unsettled & self.algebraic.dofs).any()
        return self.boundary.moving and (
            not (self.boundary_mu.open and self.boundary_mu.essential)
            or on_any_rank(self.comm, on_algebraic)
        )

    def norms(self, values: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each of the `fields`."""
        return np.array(self.lengths(values))

    def lengths(self, values: np.ndarray) -> list[float]:
        """`norms`, as floats."""
        return lengths(self.comm, values, self.fields)

    def task(
        self, rule: StepRule, stages: int, apart: bool = False, diagonal: bool = False
    ) -> Task:
        """What a step of this rule has to solve. See `Task` for the other arguments."""
        needs_mu = self.elimination.needs_mu
        if self.elimination.friction and rule.implicitness in _FIND_MU_FIRST:
            needs_mu = "the dissipation is no constant matrix on like components"
        exact = "the constraints contain u, and only exact solves keep them"
        return Task(
            self.space,
            self.conditions,
            linear=rule.implicitness is not Implicitness.NONLINEAR,
            stages=stages,
            needs_mu=needs_mu,
            nodal_mu=bool(self.elimination.nodal_mu) and rule.weighs_levels,
            diagonal=diagonal,
            apart=apart,
            exact=exact if depends_on(self.forms.reaction, self.u) else "",
        )

    def equations(self, base: Function, increment: Function, **parts: Any) -> StepEquations:
        """The equations of a step. Unless `parts` say otherwise, u is `base` and has no data."""
        usual = {
            **self.forms.at(base),
            "forcing": Form([]),
            "hessian": self.forms.hessian(self.hamiltonian.quadratic),
            # As Constants, this and `implicit` let all schemes share the kernels of the fixed part.
            "span": constants.Constant(parts.pop("steps", 1)) * self.time.dt,
            "changing": [*parts.pop("states", [base]), increment, self.time.clock],
            "algebraic": self.algebraic.entries,
            "padding": self.forms.padding,
        }
        return StepEquations(base=base, increment=increment, **(usual | parts))
