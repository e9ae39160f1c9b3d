"""Multipliers, and the moves that keep levels on their constraints, as nodes."""

import numpy as np

from ..stepping.manifold.holonomic import Undone
from ..stepping.manifold.rate_forms import RateForms
from .data import Data
from .equations import Equation, Known, spares_mu
from .graph import Node
from .instant import has_mu_lift, mu_at, on_the_boundary
from .linearisation_point import LinearisationPoint


def undone(point: LinearisationPoint, how: Undone, *values: Node) -> Node:
    holonomic = how.holonomic
    equation = point.kept(holonomic, lambda: Equation(holonomic.problem, holonomic.plan))
    z = equation.root(point, point.at(how.time), dict(zip(holonomic.inputs, values, strict=True)))
    return equation.copy(z, 0)


def motion(
    point: LinearisationPoint, time: float, forces: int, level: Node, direction: Node | None = None
) -> Node:
    """The rates, a step towards the constraints, or what makes `direction` tangent; see `Rates`."""
    is_spared = spares_mu(point)
    with_mu_lift = not is_spared and has_mu_lift(point)

    def made() -> tuple[RateForms, Equation]:
        forms = RateForms(point.system, with_mu_lift)
        return forms, Equation(*forms.formulated(point.planner, is_spared))

    # A solver is scaled for the sizes of its solutions, so each kind of load has its own.
    forms, equation = point.kept(("rates", forces, bool(direction), is_spared, with_mu_lift), made)
    settings = [*point.at(time), (forms.forces, forces), (forms.defects, not (forces or direction))]
    data = Data.of(point).rates(point, time) if forces else Node(np.zeros((1, point.size)))
    given = {
        forms.state: level,
        forms.mu: mu_at(point, level, time),
        forms.known: direction or data,
    }

    def known(z: Node) -> Known:
        values = given | {forms.equations.increment: equation.copy(z, 0)}
        mu_lift = on_the_boundary(
            point, forms, forms.equations.derivative, values, level, time, settings, is_rate=True
        )
        return given | {forms.mu_lift: mu_lift}

    return equation.copy(equation.root(point, settings, known if with_mu_lift else given), 0)
