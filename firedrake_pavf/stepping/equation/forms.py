"""The forms of a system, on the stepper's own clock."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from firedrake import Function, TestFunction
from ufl import Form
from ufl.classes import Expr

from ...solvers.problems.formulation import StepEquations
from ...structure.fields import Fields, block
from ...structure.preparation import PreparedForms
from ...symbolic.densities import atoms, differentiated_entries
from ...symbolic.forms import (
    differentiate,
    hessian,
    scaled,
    substitute,
    total,
)
from .source import Source
from .time_variables import TimeVariables


class Forms:
    """The forms of m(uₜ, v) = b(μ, v) − r(μ, v) + f(v), with m(μ, w) = dH(u; w).

    Attributes
    ----------
    skew, dissipation, source, stepped_mass
        b, r, f and m.
    forcing
        f, plus the `definitions`, which are the equations in the rows of the defined fields.
    operator
        b − r. It is the sum of the `reaction` of the multipliers, their `constraint` on the rest of
        μ, and the `drive`.
    mass
        m, plus the `padding` that makes it definite on the fields that are not stepped.
    metric
        `mass`, unless that contains u, and then the L² product.
    """

    def __init__(self, prepared: PreparedForms, u: Function, time: TimeVariables) -> None:
        self.prepared = prepared
        self.parameters = prepared.parameters
        self.u = u
        self.time = time
        self.H = time.on_clock(prepared.H)
        self.skew = time.on_clock(prepared.operator)
        self.dissipation = time.on_clock(prepared.dissipation)
        self.source = time.on_clock(prepared.source)
        self.definitions = time.on_clock(prepared.definitions)
        self.parts_of_source = Source(self.source, u, time, self.parameters)
        self.forcing = total([self.source, self.definitions])
        self.stepped_mass = time.on_clock(prepared.mass)
        self.operator = total([self.skew, scaled(-1, self.dissipation)])
        self.padding = prepared.padding
        self.mass = total([self.stepped_mass, self.padding])
        self.mass_varies = prepared.mass_varies
        self.metric = total([prepared.metric, self.padding]) if self.mass_varies else self.mass
        self.drive = self.operator
        self.constraint = self.reaction = Form([])
        if multipliers := prepared.multipliers:
            self.drive = block(self.operator, ~multipliers, ~multipliers)
            self.constraint = block(self.operator, multipliers, ~multipliers)
            self.reaction = block(self.operator, None, multipliers)

    def at(self, state: Expr) -> dict[str, Form]:
        """The bilinear forms of a step, with `state` in place of u."""
        forms = {
            "mass": self.stepped_mass,
            "operator": total([self.drive, self.constraint]),
            "reaction": self.reaction,
            "dissipation": self.dissipation,
        }
        return {name: substitute(form, {self.u: state}) for name, form in forms.items()}

    def energy_form(self, field: Function) -> Form:
        """H, of another field than u."""
        return substitute(self.H, {self.u: field})

    def gradient(self, energy: Form) -> Form:
        """The derivative of a 0-form by u."""
        return differentiate(energy, self.u, TestFunction(self.u.function_space()))

    def hessian(self, energy: Form) -> Form:
        """The second derivative of a 0-form by u."""
        return hessian(energy, self.u)

    def padding_of(self, fields: Fields) -> Form:
        is_all = fields and fields.numbers == self.prepared.unstepped.numbers
        return self.padding if is_all else block(self.padding, fields)

    def holding(self, fields: Fields, equations: StepEquations) -> StepEquations:
        """`equations`, in which these fields, that are not stepped, stay as they are."""
        if not fields:
            return equations
        return replace(
            equations,
            mass=total([equations.mass, self.padding_of(fields)]),
            algebraic=equations.algebraic - fields.entries,
            padding=self.padding_of(self.prepared.unstepped - fields),
        )

    def polarisations(self, form: Form, fields: Sequence[Function]) -> Iterator[Form]:
        """The candidates for a user's polarisation, on the clock."""
        for candidate in self.prepared.polarisations(form, fields):
            self.prepared.interpolants.refuse_time(self.time.moves)
            yield self.time.on_clock(candidate)

    @cached_property
    def has_nonlocal_response(self) -> bool:
        """Whether a jump in the Dirichlet data is felt at once beyond the cells at the boundary."""
        in_mass = differentiated_entries(self.mass, self.mass.arguments()[0])
        return bool(self.prepared.multipliers or in_mass)

    @cached_property
    def damps_fast_modes(self) -> bool:
        """Whether the equation is a gradient flow, or has diffusion, perhaps in its source."""
        r = self.dissipation
        f = self.source
        in_source = all(any(atom.order for atom in atoms(f, x)) for x in (self.u, *f.arguments()))
        in_dissipation = any(atom.order for x in r.arguments() for atom in atoms(r, x))
        return self.skew.empty() or in_dissipation or in_source
