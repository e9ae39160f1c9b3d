"""A system made ready for stepping: quadrature pinned, and t and dt replaced by our own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from firedrake import Constant, Function, TestFunction, TrialFunction
from ufl import Form
from ufl.classes import Argument, Expr, Grad

from ...backend import constants
from ...backend.vectors import components, lengths, on_any_rank, scalar, write
from ...backend.watching import Watch, inputs
from ...schemes.rule import Hamiltonian, Implicitness, StepRule
from ...solvers.plan import Task
from ...solvers.planner import Planner
from ...solvers.problems.formulation import StepEquations
from ...structure.checks import check_inner_product
from ...structure.fields import Fields, block
from ...structure.linear_invariants import LinearInvariants
from ...structure.nodal_map import NodalMap, fit_nodal_map, fit_recovery
from ...structure.preparation import PreparedForms
from ...structure.probes import Probe, is_diagonal
from ...symbolic.densities import differentiated_entries
from ...symbolic.entries import entries_of_arguments, merged, simplified
from ...symbolic.forms import (
    depends_on,
    differentiate,
    map_integrands,
    outermost,
    scaled,
    substitute,
    terminals,
    total,
)
from ...symbolic.scalars import scalarise
from ...symbolic.splitting import split_quadratic
from ...system import HamiltonianSystem, prepared_forms
from .boundary import Boundary
from .boundary_mu import BoundaryMu
from .canonical_pairs import ImpliedConditions
from .gauging import Gauging
from .work import Work


class SemiDiscreteSystem:
    """The forms that all parts of a stepper share.

    They read the time from `clock`, so that the user's t never has to be moved. `operator`
    includes the dissipation, and `mass` the padding that makes it definite on the fields that are
    not stepped. `metric` is the same, unless that contains u, and then the L² product.

    The operator is the sum of the `reaction` of the multipliers, their `constraint` on the rest of
    μ, and the `drive`. Sizes and errors are taken of the `fields` other than multipliers.

    Either of two matrices L on the components spares μ its equation: `canonical`, if the operator
    is m(μ, Lv), and otherwise `nodal_mu`, if μ = Lu.
    """

    def __init__(
        self,
        system: HamiltonianSystem,
        t: Constant | Function,
        dt: float,
        planner: Planner,
        work: Work,
    ) -> None:
        self.work = work
        self.t = t
        self.u = system.u
        self.space = system.u.function_space()
        self.comm = self.space.comm
        self.parameters = planner.form_compiler_parameters
        self.clock = constants.Constant(scalar(t))
        self.dt = constants.Constant(dt)
        self.step_size = dt
        self._time = self.clock.dat.data_wo

        self._forms = forms = prepared_forms(system, self.parameters)
        forms.interpolants.refuse_time(t)
        self.boundary = Boundary(system, ImpliedConditions(system, forms, t), t)
        H, self.dissipation, self.source = map(
            self.on_clock, (forms.H, forms.dissipation, forms.source)
        )
        self.skew = self.on_clock(forms.operator)
        self.operator = total([self.skew, scaled(-1, self.dissipation)])
        self.stepped_mass = self.on_clock(forms.mass)
        self.padding = forms.padding
        self.mass = total([self.stepped_mass, self.padding])
        self.metric = self.mass
        self.mass_varies = forms.mass_varies
        if self.mass_varies:
            self.metric = total([forms.metric, self.padding])
        self.algebraic = forms.algebraic
        self.multipliers = forms.multipliers
        self.stepped = self.boundary.free & ~(self.algebraic | self.multipliers).dofs
        others = ~self.multipliers
        self.fields = others.slices
        self.measured = [self.space[i] for i in others.numbers]
        self.drive = self.operator
        self.constraint = Form([])
        self.reaction = Form([])
        if self.multipliers:
            self.drive = block(self.operator, others, others)
            self.constraint = block(self.operator, self.multipliers, others)
            self.reaction = block(self.operator, None, self.multipliers)
        # Multipliers are found by a solver of their own, which always eliminates μ if it can.
        self._may_eliminate = planner.eliminates_mu or bool(self.multipliers)
        splits = planner.fast_path or self._may_eliminate
        parts = split_quadratic(H, self.u, self.clock) if splits else (Form([]), H)
        adopt = partial(_on_clock, forms, t, self.clock)
        self.hamiltonian = Hamiltonian(
            self.u, H, *parts, self.parameters, adopt, self.algebraic.entries
        )
        self.revision = 0  # counts the changes of the operator and the mass form
        self._structure = Watch(inputs([self.operator, self.mass], self.u, self.clock))
        if not system._checked.covers(forms, self.boundary.free):
            self._check_structure()
        self._gauging = Gauging(forms, H, self.reaction, self.u, self.boundary)
        self.conditions = self._gauging.conditions
        self.boundary_mu = BoundaryMu(
            H, self.skew, self.dissipation, self.mass, self.u, self.clock, self.boundary
        )
        self.exchanges_energy = (
            self.boundary_mu.open or not total([self.dissipation, self.source]).empty()
        )
        self.needs_mu = ""  # why the operator does not eliminate μ
        matrix = self._fit_operator()
        self.canonical = None if matrix is None else NodalMap(matrix, self.space)
        matrix = self._fit_energy() if self._may_eliminate and matrix is None else None
        self.nodal_mu = None if matrix is None else NodalMap(matrix, self.space)
        self._energy_inputs = Watch(inputs([parts[0], self.mass], self.u) if self.nodal_mu else [])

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

    @cached_property
    def has_nonlocal_response(self) -> bool:
        """Whether a jump in the Dirichlet data is felt at once beyond the cells at the boundary."""
        mass = map_integrands(scalarise, self.mass)
        return bool(self.multipliers or differentiated_entries(mass, mass.arguments()[0]))

    def padding_of(self, fields: Fields) -> Form:
        both = self.algebraic and self.multipliers
        return block(self.padding, fields) if both or not fields else self.padding

    def spread(self, numbers: np.ndarray) -> np.ndarray:
        """One number for each degree of freedom, from one for each of the `fields`."""
        result = np.zeros(self.stepped.size)
        for field, number in zip(self.fields, numbers, strict=True):
            result[field] = number
        return result

    def check_mass_at(self, values: np.ndarray) -> None:
        """Raise if the mass form contains u, and is no inner product at this one."""
        if self.mass_varies:
            write(self._mass_probe.state, values)
            check_inner_product(self._mass_probe, " at this u")

    @cached_property
    def _mass_probe(self) -> Probe:
        return Probe(self.mass, self.u, self.boundary.free, self.parameters)

    def on_clock(self, form: Form) -> Form:
        """`form`, reading our clock in place of the user's t."""
        return substitute(form, {self.t: self.clock})

    def functional(self, name: str, form: Form) -> Form:
        """A further 0-form of the user's, made ready as H is."""
        prepared = self._forms.functional(name, form)
        self._forms.interpolants.refuse_time(self.t)
        if depends_on(prepared, self.t) or self.boundary.moving:
            raise ValueError(
                f"{name} cannot be held, because it or the Dirichlet data depend on t. Track it "
                "with run(functionals=...) instead."
            )
        if self.boundary_mu.active:
            raise ValueError(
                f"{name} cannot be held, because the Dirichlet data make δH/δu non-zero on the "
                "boundary, through which it may flow. Track it with run(functionals=...) instead."
            )
        return prepared

    @property
    def extra_inputs(self) -> list[Constant | Function]:
        """What the user's forms read inside interpolate(...), which ours no longer show."""
        return self._forms.interpolants.inputs

    @property
    def stand_ins(self) -> dict[Function, Expr]:
        """Our Functions that hold the values of those."""
        return self._forms.interpolants.stand_ins

    def set_clock(self, time: float) -> None:
        self._time[0] = time

    def set_step_size(self, dt: float) -> None:
        self.step_size = dt
        self.dt.assign(dt)

    @contextmanager
    def step_of(self, length: float, refresh: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Use another dt for a while. `refresh` tells the solvers of each change."""
        usual = self.step_size
        try:
            self.set_step_size(length)
            refresh()
            yield
        finally:
            self.set_step_size(usual)
            refresh()

    @cached_property
    def damps_fast_modes(self) -> bool:
        """Whether the equation is a gradient flow, or has diffusion."""
        gradients = outermost(
            map_integrands(scalarise, self.dissipation), lambda x: isinstance(x, Grad)
        )
        diffuses = any(isinstance(t, Argument) for x in gradients for t in terminals(x))
        return diffuses or self._forms.operator.empty()

    @cached_property
    def is_lumped(self) -> bool:
        """Whether the mass matrix is diagonal, at all times."""
        fixed = not (self.mass_varies or depends_on(self.mass, self.clock))
        return fixed and is_diagonal(self._mass_probe, self.stepped.size, self.comm)

    def hessian(self, quadratic: Form) -> Form:
        gradient = differentiate(quadratic, self.u, TestFunction(self.space))
        return differentiate(gradient, self.u, TrialFunction(self.space))

    def energy_form(self, field: Function) -> Form:
        """H, of another field than u."""
        return substitute(self.hamiltonian.whole, {self.u: field})

    def norms(self, values: np.ndarray) -> np.ndarray:
        """The Euclidean norm of each field."""
        return np.array(self.lengths(values))

    def lengths(self, values: np.ndarray) -> list[float]:
        return lengths(self.comm, values, self.fields)

    @cached_property
    def linear_invariants(self) -> LinearInvariants:
        weighted = differentiate(self.mass, self.u, Function(self.space))
        driven = entries_of_arguments(self.source) | entries_of_arguments(weighted)
        driven |= (self.algebraic | self.multipliers).entries
        free = self.boundary.free
        boundary_mu = self.boundary_mu.nodes
        return LinearInvariants(
            self.operator, self.mass, self.u, free, self.parameters, driven, boundary_mu
        )

    def try_to_refresh(self) -> bool:
        """Catch up with new coefficients. False means that the model must be built again."""
        if not self.boundary.try_to_refresh():
            return False
        self._forms.interpolants.refresh()
        self.set_clock(scalar(self.t))
        if not (self.boundary_mu.try_to_refresh() and self._gauging.try_to_refresh()):
            return False
        if self.nodal_mu and not self._try_to_follow_energy(self.nodal_mu):
            return False
        if not on_any_rank(self.comm, self._structure.changed_here()):
            return True
        self.revision += 1
        self._check_structure()
        vars(self).pop("linear_invariants", None)
        if vars(self).pop("is_lumped", False) and not self.is_lumped:
            return False
        if self.canonical is not None:
            matrix = self._fit_operator()
            if matrix is None or not self.canonical.update(matrix):
                return False
        self._structure.accept()
        return True

    def _try_to_follow_energy(self, nodal_mu: NodalMap) -> bool:
        if not self._energy_inputs.changed(self.comm):
            return self.boundary_mu.agree_with(nodal_mu.nodal)
        self._energy_inputs.accept()
        matrix = self._fit_energy()
        return matrix is not None and nodal_mu.update(matrix)

    def _fit_energy(self) -> np.ndarray | None:
        """The matrix L with dH(u; w) = m(Lu, w), for all w in the stepped fields."""
        H = self.hamiltonian
        unstepped = self.algebraic.entries
        others = entries_of_arguments(differentiate(H.rest, self.u, TestFunction(self.space)))
        if others - unstepped or self.mass_varies or depends_on(self.mass, self.clock):
            return None
        hessian = self.hessian(H.quadratic)
        trial = TrialFunction(self.space)
        if unstepped:
            hessian = simplified(hessian, {trial: merged(unstepped, None, trial)})
        if hessian.empty():
            return None
        everywhere = np.ones_like(self.stepped)
        matrix = fit_nodal_map(hessian, self.mass, self.u, everywhere, self.parameters)
        fits = matrix is not None and self.boundary_mu.agree_with(
            NodalMap(matrix, self.space).nodal
        )
        return matrix if fits else None

    def _check_structure(self) -> None:
        self.set_clock(scalar(self.t))
        self._forms.check_structure(self.boundary.free)

    def _fit_operator(self) -> np.ndarray | None:
        """The matrix that eliminates μ. If there is none, `needs_mu` says why."""
        parts = components(self.space)
        forms = total([self.operator, self.mass])
        if self.multipliers:
            return self._none("the skew operator has multipliers")
        if self.boundary_mu.active:
            return self._none("μ is not zero on a Dirichlet boundary")
        if depends_on(forms, self.u) or depends_on(forms, self.clock):
            return self._none("the skew operator, the dissipation or the mass form contains u or t")
        matrix = None
        if self._may_eliminate and (len(parts) > 1 or not self.dissipation.empty()):
            free = self.boundary.free
            matrix = fit_nodal_map(self.operator, self.mass, self.u, free, self.parameters)
        if matrix is None:
            return self._none("the skew operator is not a constant matrix on like components")
        if not self.exchanges_energy:
            return matrix
        # The budget needs μ, which must then follow from uₜ node by node.
        driven, damped = (
            {i for i, part in enumerate(parts) if found.intersection(part.values)}
            for found in map(entries_of_arguments, (self.source, self.dissipation))
        )
        self._recovery = fit_recovery(matrix, driven | damped, driven)
        if self._recovery is None or self.boundary.moving:
            return self._none("the energy budget needs μ")
        return matrix

    def _none(self, reason: str) -> np.ndarray | None:
        self.needs_mu = reason
        return None

    def task(self, rule: StepRule, **more: Any) -> Task:
        """What a step of this rule has to solve."""
        linear = rule.implicitness is not Implicitness.NONLINEAR
        nodal = bool(self.nodal_mu)
        more |= {"needs_mu": self.needs_mu, "nodal_mu": nodal and rule.weighs_levels}
        if depends_on(self.reaction, self.u):
            more["exact"] = "the constraints contain u, and only exact solves keep them"
        return Task(self.space, self.conditions, linear, **more)

    def forms_at(self, state: Expr) -> dict[str, Form]:
        """The bilinear forms of a step, with this in place of u."""
        forms = {
            "mass": self.stepped_mass,
            "operator": total([self.drive, self.constraint]),
            "reaction": self.reaction,
        }
        return {name: substitute(form, {self.u: state}) for name, form in forms.items()}

    def equations(self, base: Function, increment: Function, **parts: Any) -> StepEquations:
        """The equations of a step. Unless `parts` say otherwise, u is `base` and has no data."""
        usual = {
            **self.forms_at(base),
            "forcing": Form([]),
            "hessian": self.hessian(self.hamiltonian.quadratic),
            # As Constants, this and `implicit` let all schemes share the kernels of the fixed part.
            "span": constants.Constant(parts.pop("steps", 1)) * self.dt,
            "changing": [*parts.pop("states", [base]), increment, self.clock],
            "algebraic": self.algebraic.entries,
            "padding": self.padding,
        }
        return StepEquations(base=base, increment=increment, **(usual | parts))

    def mu_from(self, rate: np.ndarray) -> np.ndarray:
        """Where μ is eliminated, those of its components that the budget needs."""
        assert self.canonical and self._recovery is not None
        return self.canonical.nodal(rate, self._recovery)


def _on_clock(
    forms: PreparedForms,
    t: Constant | Function,
    clock: Constant,
    polarisation: Form,
    fields: Sequence[Function],
) -> Iterator[Form]:
    """The candidates for a user's polarisation, with `clock` in place of `t`."""
    for form in forms.polarisations(polarisation, fields):
        forms.interpolants.refuse_time(t)
        yield substitute(form, {t: clock})
