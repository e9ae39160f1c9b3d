"""What a scheme tells the solvers: one step, written in UFL."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from ufl import Form
from ufl.classes import Argument, Coefficient, Expr


@dataclass(frozen=True)
class Hamiltonian:
    """H with its quadrature pinned, and split into a fixed quadratic form and the rest."""

    u: Coefficient
    whole: Form
    quadratic: Form
    rest: Form
    parameters: Mapping[str, Any]  # for the form compiler
    # Checks a polarisation, written in the given fields, and gives it the time and the labels of
    # H. It yields one form for each way to give it H's quadrature, the likeliest first.
    adopt: Callable[[Form, Sequence[Coefficient]], Iterator[Form]]


class Implicitness(Enum):
    """How the new level enters a step."""

    EXPLICIT = auto()
    LINEAR = auto()
    LINEARISED = auto()  # linear, with the operator too expanded about the old level
    NONLINEAR = auto()


@dataclass(frozen=True)
class Discretisation:
    """A k-level step for δ = U[k] − U[0]:

        m(δ, v) = k dt b(state; μ, v)
        m(μ, w) = K(Σ weights[j] U[j] + implicit δ, w) + gradient(U, δ, w)

    K is the Hessian of the quadratic part of H. The callables take the k levels U.
    """

    implicitness: Implicitness
    weights: tuple[float, ...]
    implicit: float
    gradient: Callable[[Sequence[Expr], Expr, Argument], Form]
    state: Callable[[Sequence[Expr], Expr], Expr]
    invariant: Callable[..., Form]
    conservative: bool = True
    drift_advice: str = ""  # if the user's choices may cost conservation
    # What a multistep scheme does about parasitic modes, and what to say when it fails.
    restarts: bool = True
    falls_back: bool = False
    one_level_advice: str = "Furihata() and AVF() have no parasitic modes and no limit on dt"
    # The same step with more points in ξ, where their number is ours to choose.
    refined: Callable[[], "Discretisation"] | None = None

    @property
    def levels(self) -> int:
        return len(self.weights)
