"""Fields that have no time derivative, and in which H is stationary."""

from collections.abc import Iterable, Mapping
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any

import numpy as np
from firedrake import Function, TestFunction, TrialFunction, dx, inner, split
from ufl import Form

from ..backend.assembly import Parameters
from ..backend.vectors import field_slices, norms, read, write
from ..symbolic.entries import entries_in, entries_of_arguments, merged, simplified
from ..symbolic.forms import differentiate, total
from .probes import Probe, constant_fields, random_generator, trial_states

_SINGULAR = 1e-13  # of the action on a rough field: the round-off of that on a constant
_NO_MULTIPLIERS = "Lagrange multipliers are not supported. "
_FOR_A_FLOW = (
    "For the pressure of an incompressible flow, leave the field out, and use a space of "
    "divergence-free velocities or a stream function, or add div(mu) * div(v) / eps * dx to the "
    "dissipation."
)
_NOT_POSITIONS = (
    "A term -eps * y**2 in H would only add a stiff spring to the energy, and for a constraint on "
    "a velocity that gives a wrong solution. "
)
_FOR_POSITIONS = (
    "If it constrains positions, add a small penalty to H, such as -eps * y**2 / 2 * dx, and use "
    "Furihata(). The constraint is then a spring of stiffness 1 / eps. That is wrong for a "
    "constraint on velocities or momenta."
)


class AlgebraicFields:
    """Where the algebraic fields lie: by number, in the value of u, and in its array."""

    def __init__(self, numbers: Iterable[int] | int, space: Any) -> None:
        self.numbers, self._space = _checked(numbers, len(space)), space
        ends = accumulate((field.value_size for field in space), initial=0)
        self._ranges = [range(*pair) for pair in pairwise(ends)]
        self.entries = frozenset(i for number in self.numbers for i in self._ranges[number])
        slices = field_slices(space)
        self.dofs = np.zeros(slices[-1].stop, dtype=bool)
        for number in self.numbers:
            self.dofs[slices[number]] = True
        self._dynamics: list[Form] = []  # the operator and the dissipation, once they are admitted

    def __bool__(self) -> bool:
        return bool(self.numbers)

    def product(self, algebraic: bool) -> Form:
        """The L² product of the algebraic fields, or of all the others."""
        mu, v = TrialFunction(self._space), TestFunction(self._space)
        measure = dx(domain=self._space.mesh().unique())
        if not self:
            return Form([]) if algebraic else inner(mu, v) * measure
        pairs = enumerate(zip(split(mu), split(v), strict=True))
        return total(
            inner(*pair) * measure for i, pair in pairs if (i in self.numbers) == algebraic
        )

    def refuse_in(self, forms: Mapping[str, Form]) -> None:
        """Raise if a form has the trial or test function of an algebraic field."""
        for name, form in forms.items() if self else ():
            found = entries_of_arguments(form)
            for number in self.numbers:
                if found.intersection(self._ranges[number]):
                    raise ValueError(
                        f"The {name} form has the trial or test function of field {number}, which "
                        "is algebraic. Such a field follows from H alone: leave those terms out. "
                        "Its part of u may stay. " + _NO_MULTIPLIERS + _FOR_A_FLOW
                    )
        self._dynamics = [forms["operator"], forms["dissipation"]]

    def check_determined(
        self, H: Form, u: Function, free: np.ndarray, parameters: Parameters
    ) -> None:
        """Raise if the second derivative of H in these fields is seen to be singular."""
        space = u.function_space()
        test, trial = TestFunction(space), TrialFunction(space)
        hessian = differentiate(differentiate(H, u, test), u, trial)
        hessian = simplified(hessian, {a: merged(self.entries, a, None) for a in (test, trial)})
        noise, slices = random_generator(space).standard_normal(free.size), field_slices(space)
        probe = None if hessian.empty() else Probe(hessian, u, free, parameters)
        states, constants = [*trial_states(u), read(u)], constant_fields(u)

        def size(x: np.ndarray) -> np.ndarray:
            found = np.zeros(len(states))
            for index, state in enumerate(states) if probe else ():
                assert probe
                write(probe.state, state)
                (found[index],) = norms(u.comm, probe(x), [slice(None)])
            return np.nan_to_num(found, posinf=0)

        for number in self.numbers:
            rough = np.zeros_like(noise)
            rough[slices[number]] = noise[slices[number]]
            if not size(rough).any():
                raise ValueError(
                    f"H does not determine the algebraic field {number}: it has no term of degree "
                    "2 or more in the algebraic fields that contains it. "
                    + _NO_MULTIPLIERS
                    + self._way_round(H, u, number)
                )
            for constant in (constants[i] for i in self._ranges[number]):
                if (size(constant) <= _SINGULAR * size(constant * noise)).all():
                    raise ValueError(
                        f"H fixes the algebraic field {number} only up to a constant. Pin it with "
                        f"a DirichletBC on V.sub({number}). Without a wall to put it on, pin one "
                        "node: make a subclass of DirichletBC whose attribute nodes holds one "
                        "number. The terms that drive the field must then have zero mean."
                    )

    def _way_round(self, H: Form, u: Function, number: int) -> str:
        """For a multiplier. Positions are fields whose rates do not depend on their own μ."""
        test = TestFunction(self._space)
        own = {test: merged(self._ranges[number], test, None)}
        held = entries_in(simplified(differentiate(H, u, test), own), u) - self.entries
        blocks = (
            simplified(form, {a: merged(held, a, None) for a in form.arguments()})
            for form in self._dynamics
            if not form.empty()
        )
        return _FOR_POSITIONS if held and total(blocks).empty() else _NOT_POSITIONS + _FOR_A_FLOW


def _checked(numbers: Any, count: int) -> tuple[int, ...]:
    listed = list(numbers) if isinstance(numbers, Iterable) else [numbers]
    if any(isinstance(n, bool) or not isinstance(n, Integral) for n in listed):
        raise TypeError(
            f"algebraic must list fields of u by number, as in algebraic=[1], but got {numbers!r}."
        )
    if listed and count == 1:
        raise ValueError(
            "algebraic needs u in a mixed space such as V * V, but u has a single field. Give each "
            "algebraic field a space of its own."
        )
    if any(not 0 <= n < count for n in listed) or len(set(listed)) < len(listed):
        raise ValueError(
            f"algebraic={listed} does not fit u. List each field once, by a number from 0 to "
            f"{count - 1}."
        )
    if len(listed) == count:
        raise ValueError("All fields of u are algebraic, so nothing is stepped. Leave one out.")
    return tuple(sorted(map(int, listed)))
