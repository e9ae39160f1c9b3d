"""What a scheme tells the solvers: one step, written in UFL."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial
from numbers import Integral
from typing import ClassVar

from ufl import Form
from ufl.classes import Argument, Coefficient, Expr

from ..symbolic.collocation import Sampling, Tableau
from ..symbolic.forms import substitute

Gradient = Callable[[Sequence[Expr], Expr, Argument], Form]

# Gauss points beyond the number of stages, tried in turn on a density that is not polynomial.
_EXTRA_POINTS = (2, 4, 7, 12, 20, 36, 60)


@dataclass(frozen=True)
class Hamiltonian:
    """H with its quadrature pinned, and split into a fixed quadratic form and the rest."""

    u: Coefficient
    whole: Form
    quadratic: Form
    rest: Form
    parameters: Mapping[str, object]  # for the form compiler
    # Checks a polarisation, written in the given fields, and gives it the time and the labels of
    # H. It yields one form for each way to give it H's quadrature, the likeliest first.
    adopt: Callable[[Form, Sequence[Coefficient]], Iterator[Form]]
    algebraic: frozenset[int] = frozenset()  # entries of the flattened value of u


class Implicitness(Enum):
    """How the new level enters a step."""

    EXPLICIT = auto()
    LINEAR = auto()
    LINEARISED = auto()  # linear, with the operator too expanded about the old level
    NONLINEAR = auto()


@dataclass(frozen=True)
class Stages:
    """A step of order 2 `count`, over which u is a polynomial in time.

    `gradient` stands for the part of H that is not in K. It takes the inputs and Constants that
    `sampling` describes, the clock with dt, and the test function.
    """

    count: int
    gradient: Callable[[Sequence[Expr], Sequence[Expr], tuple[Expr, Expr], Argument], Form]
    sampling: Sampling


@dataclass(frozen=True)
class Composition:
    """An explicit step, in which the momenta and the positions move in turn by these shares of dt.

    Within one such move, a Runge-Kutta method integrates the dissipation and the source. Each of
    its stages goes as far as its node along the slope of the one before.
    """

    order: int
    kicks: tuple[float, ...]  # of the momenta, which move first and last
    drifts: tuple[float, ...]
    nodes: tuple[float, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True)
class StepRule:
    """A k-level step for δ = U[k] − U[0]:

        m(δ, v) = k dt (b(state; μ, v) − r(state; μ, v) + f(state; v))
        m(μ, w) = K(Σ weights[j] U[j] + implicit δ, w) + gradient(U, δ, w)

    K is the Hessian of the quadratic part of H. The callables take the k levels U. For a one-level
    rule, a `rho_inf` below 1 adds the term of `symbolic.damping`.
    """

    implicitness: Implicitness
    weights: tuple[float, ...]
    implicit: float
    gradient: Gradient
    state: Callable[[Sequence[Expr], Expr], Expr]
    invariant: Callable[..., Form]
    conservative: bool = True
    rho_inf: float = 1.0
    damps_state: bool = True  # see `Tableau`
    stages: Stages | None = None  # if given, these make the step, in place of the equations above
    composition: Composition | None = None  # or else this
    # If given, K is the Hessian of this form, and the step leaves the algebraic fields as they are.
    quadratic: Form | None = None
    weighing: Sequence[Expr] = ()  # Constants of ours in the gradient, which change during a run
    drift_advice: str = ""  # if the user's choices may cost conservation
    # What a multistep scheme does about parasitic modes, and what to say when it fails.
    restarts: bool = True
    falls_back: bool = False
    one_level_advice: str = "Furihata() and AVF() have no parasitic modes and no limit on dt"
    # The same step with more points in ξ, where their number is ours to choose.
    refined: Callable[[], "StepRule"] | None = None

    @property
    def levels(self) -> int:
        return len(self.weights)

    @property
    def count(self) -> int:
        """The number of stages."""
        return self.stages.count if self.stages else 1

    @cached_property
    def tableau(self) -> Tableau:
        """The stages' tableau. A composition takes that of its order, whose errors are alike."""
        count = self.composition.order // 2 if self.composition else self.count
        return Tableau(count, self.rho_inf, self.damps_state)

    def finer(self) -> "StepRule | None":
        """The `refined` rule, with the damping of this one."""
        return self.refined and replace(
            self.refined(), rho_inf=self.rho_inf, damps_state=self.damps_state
        )

    @property
    def weighs_levels(self) -> bool:
        """Whether the quadratic part of H enters through `weights` alone."""
        return any(self.weights) and self.quadratic is None

    @property
    def order(self) -> int:
        return self.tableau.order


class Scheme(ABC):
    """Base class of the schemes. Each is a description; `TimeStepper` does the work."""

    @abstractmethod
    def _rule(self, H: Hamiltonian) -> StepRule: ...

    def _describe(self) -> dict[str, object]:
        """What the stored levels depend on. A checkpoint holds this, and `load` compares it."""
        return {"name": type(self).__name__}


@dataclass(frozen=True, kw_only=True)
class SchemeWithOrder(Scheme):
    """A one-level scheme that exists at several orders."""

    order: int = 2
    _ORDERS: ClassVar[tuple[int, ...]] = (2, 4, 6, 8)

    def __post_init__(self) -> None:
        orders = f"{', '.join(map(str, self._ORDERS[:-1]))} or {self._ORDERS[-1]}"
        if isinstance(self.order, bool) or not isinstance(self.order, Integral):
            raise TypeError(f"order must be an integer: {orders}. Got {self.order!r}.")
        if self.order not in self._ORDERS:
            others = "" if 1 in self._ORDERS else " Only AVF has odd orders, which damp fast modes."
            raise ValueError(f"order={self.order} is not available: use {orders}.{others}")

    def _describe(self) -> dict[str, object]:
        return super()._describe() | ({} if self.order == 2 else {"order": int(self.order)})


def one_level_rule(H: Hamiltonian, gradient: Gradient) -> StepRule:
    """The nonlinear step with this gradient, and all else at the midpoint."""
    return StepRule(
        Implicitness.NONLINEAR,
        weights=(1.0,),
        implicit=0.5,
        gradient=gradient,
        state=lambda levels, step: levels[0] + step / 2,
        invariant=lambda level: substitute(H.whole, {H.u: level}),
    )


def choose_points(
    build: Callable[[int], StepRule], points: int | None, stages: int = 1
) -> StepRule:
    """The rule with so many Gauss `points` if that is known; otherwise the first of a sequence."""

    def with_first_of(extras: Sequence[int]) -> StepRule:
        refined = partial(with_first_of, extras[1:]) if extras[1:] else None
        return replace(build(stages + extras[0]), refined=refined)

    # With one stage the points are written out in the form, and the last would compile for long.
    return build(points) if points else with_first_of(_EXTRA_POINTS[: -1 if stages == 1 else None])
