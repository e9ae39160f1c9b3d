"""The time-stepping schemes. Each is a description; `TimeStepper` does the work."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ufl import Form
from ufl.classes import Argument, Coefficient, Expr

from .discretisation import Discretisation, Hamiltonian, Implicitness
from .errors import warn
from .limits import MAX_LEVELS, MAX_POINTS, checked_count
from .symbolic.degree import form_degree, polynomial_degree
from .symbolic.derivatives import average_along, exact_points
from .symbolic.forms import differentiate, scaled, substitute, total
from .symbolic.furihata import furihata_derivative
from .symbolic.polarisation import Polarisation, checked_theta, count_levels
from .user_polarisation import checked_polarisation

Gradient = Callable[[Sequence[Expr], Expr, Argument], Form]

# The Gauss rules tried in turn on a density that is not polynomial. The last only checks.
_POINTS = (3, 5, 8, 13, 21, 32)


class Scheme(ABC):
    """Base class of the schemes."""

    @abstractmethod
    def _discretise(self, H: Hamiltonian) -> Discretisation: ...


@dataclass(frozen=True, kw_only=True)
class PAVF(Scheme):
    """The polarised averaged vector field scheme: second order, one linear solve a step.

    With k levels and a polarisation Hp of H, it finds δ = U[n+k] − U[n] and μ from::

        m(δ, v) / (k dt) = b(Ū; μ, v)
        m(μ, w) = k ∫₀¹ d₁Hp(U[n] + ξδ, U[n+1], …, U[n+k−1]; w) dξ

    where Ū is the mean of U[n+1], …, U[n+k−1]. It conserves Hp, which differs from H by O(dt²).

    Parameters
    ----------
    theta
        The weight of squares against cross terms in the quadratic part; see `polarise`. Below ½
        the scheme is unstable on fine meshes, and warns.
    levels
        k. The default is max(2, ⌈p/2⌉) for H of degree p.
    symmetric
        Average Hp over the dihedral group, which makes the scheme time-reversible for k ≥ 3 too.
        The automatic polarisation is always averaged so, because second order depends on it;
        the flag matters for your own.
    polarisation
        Your own Hp: a callable of k Functions that returns a 0-form. It must be consistent and
        cyclic, which is checked; `theta` then has no effect. If it is not quadratic in each
        argument, steps are solved by Newton's method.
    restart
        Remove parasitic modes when they grow. If false, their growth only gives a warning, and
        there is no fallback.
    fallback
        Where the scheme fails, or restarts so often that it is no longer the better choice, warn
        and go on with `Furihata` from the last sound state.
    """

    theta: float = 0.5
    levels: int | None = None
    symmetric: bool = False
    polarisation: Callable[..., Form] | None = None
    restart: bool = True
    fallback: bool = True

    def __post_init__(self) -> None:
        if self.levels is not None:
            checked_count("levels", self.levels, 2, MAX_LEVELS)
        if self.polarisation is not None and not callable(self.polarisation):
            raise TypeError(
                f"polarisation must be a callable such as lambda a, b: a**2 * b**2 * dx, but got "
                f"{type(self.polarisation).__name__}."
            )
        if checked_theta(self.theta) < 0.5:
            warn(
                f"theta={self.theta} is below 1/2, so fast modes are unstable once the mesh is "
                "fine enough. Use theta >= 0.5, or check your dt with least_stable_theta()."
            )

    def _discretise(self, H: Hamiltonian) -> Discretisation:
        return replace(
            self._bare(H),
            restarts=self.restart,
            falls_back=self.restart and self.fallback,
            one_level_advice="use Furihata(), or PAVF() with its fallback, at the same dt",
        )

    def _bare(self, H: Hamiltonian) -> Discretisation:
        if self.polarisation is None:
            k = count_levels(polynomial_degree(H.whole, H.u), self.levels)
            return _polarised(H, k, float(self.theta), width=2)
        Hp, k = checked_polarisation(self.polarisation, H, self.levels, self.symmetric)
        first, *others = (Coefficient(H.u.ufl_function_space()) for _ in range(k))
        linear = form_degree(Hp(first, *others), first) <= 2

        def with_points(points: int) -> Discretisation:
            implicitness = Implicitness.LINEAR if linear else Implicitness.NONLINEAR
            gradient = partial(_polarised_gradient, Hp, points)
            return Discretisation(implicitness, (0.0,) * k, 0.0, gradient, _inner_mean, Hp)

        return _choose_points(with_points, exact_points(Hp(first, *others), first))


@dataclass(frozen=True, kw_only=True)
class ExplicitPAVF(Scheme):
    """PAVF with p levels and a polarisation that is linear in each: only mass solves.

    It conserves that polarisation. Like leapfrog, which it is for a quadratic H, it is stable
    only while dt times the highest frequency on the mesh is below about 1.

    Parameters
    ----------
    levels
        The default is max(2, p) for H of degree p.
    restart
        As for `PAVF`.
    """

    levels: int | None = None
    restart: bool = True

    def __post_init__(self) -> None:
        if self.levels is not None:
            checked_count("levels", self.levels, 2, MAX_LEVELS)

    def _discretise(self, H: Hamiltonian) -> Discretisation:
        k = count_levels(polynomial_degree(H.whole, H.u), self.levels, width=1)
        scheme = _polarised(H, k, 0.0, width=1)
        return replace(
            scheme,
            implicitness=Implicitness.EXPLICIT,
            restarts=self.restart,
            gradient=lambda levels, step, w: scheme.gradient(levels, 0 * step, w),
        )


@dataclass(frozen=True, kw_only=True)
class AVF(Scheme):
    """The averaged vector field scheme: second order, one level, solved by Newton's method.

    It takes m(μ, w) = ∫₀¹ dH(U[n] + ξδ; w) dξ and the operator at the midpoint, and conserves
    H itself.

    Parameters
    ----------
    points
        The number of Gauss points in ξ. By default the rule is exact for a polynomial H. For
        any other it is checked at each step, and refined until its error is round-off.
    """

    points: int | None = None

    def __post_init__(self) -> None:
        if self.points is not None:
            checked_count("points", self.points, 1, MAX_POINTS)

    def _discretise(self, H: Hamiltonian) -> Discretisation:
        exact = exact_points(H.whole, H.u)
        scheme = _choose_points(partial(_averaged, H), self.points or exact)
        if self.points and (exact is None or self.points < exact):
            advice = f"The rule of AVF(points={self.points}) is not exact for H: leave points out."
            return replace(scheme, drift_advice=advice)
        return scheme


@dataclass(frozen=True)
class Furihata(Scheme):
    """Furihata's discrete variational derivative scheme; see `furihata_derivative`.

    It is second order, is solved by Newton's method, and conserves H itself, polynomial or
    not, with no quadrature in ξ.
    """

    def _discretise(self, H: Hamiltonian) -> Discretisation:
        def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
            return furihata_derivative(H.rest, H.u, levels[0], levels[0] + step, w)

        return _one_step(H, gradient)


@dataclass(frozen=True)
class Midpoint(Scheme):
    """The implicit midpoint rule, for comparison.

    It conserves quadratic invariants, but **not H** unless H is quadratic.
    """

    def _discretise(self, H: Hamiltonian) -> Discretisation:
        return replace(_averaged(H, 1), conservative=False)


@dataclass(frozen=True)
class Kahan(Scheme):
    """Kahan's method, δ/dt = f(U) + ½f′(U)δ for uₜ = f(u), for comparison.

    It is second order and takes one linear solve a step, but conserves **neither H** nor a
    polarisation of it. A product of two fields in f becomes the mean of old times new and new
    times old.
    """

    def _discretise(self, H: Hamiltonian) -> Discretisation:
        def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
            first = differentiate(H.rest, H.u, w)
            second = scaled(0.5, differentiate(first, H.u, step))
            return substitute(total([first, second]), {H.u: levels[0]})

        return replace(
            _one_step(H, gradient),
            implicitness=Implicitness.LINEARISED,
            state=lambda levels, step: levels[0],
            conservative=False,
        )


def _one_step(H: Hamiltonian, gradient: Gradient) -> Discretisation:
    return Discretisation(
        Implicitness.NONLINEAR,
        weights=(1.0,),
        implicit=0.5,
        gradient=gradient,
        state=lambda levels, step: levels[0] + step / 2,
        invariant=lambda level: substitute(H.whole, {H.u: level}),
    )


def _averaged(H: Hamiltonian, points: int) -> Discretisation:
    def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
        return average_along(differentiate(H.rest, H.u, w), H.u, levels[0], step, points)

    return _one_step(H, gradient)


def _choose_points(build: Callable[[int], Discretisation], points: int | None) -> Discretisation:
    """Use `points` if known; otherwise start low and say how to refine."""

    def rung(index: int) -> Discretisation:
        refined = partial(rung, index + 1) if index + 1 < len(_POINTS) else None
        return replace(build(_POINTS[index]), refined=refined)

    return build(points) if points else rung(0)


def _polarised(H: Hamiltonian, k: int, theta: float, width: int) -> Discretisation:
    rest = Polarisation(H.rest, H.u, k, theta, width)

    def invariant(*levels: Expr) -> Form:
        # The high terms are the very ones that the gradient differentiates.
        return total([rest.low_terms(H.whole, levels), rest.high_terms(levels)])

    return Discretisation(
        Implicitness.LINEAR,
        weights=(theta, *[(1 - theta) / (k - 1)] * (k - 1)),
        implicit=theta / 2,
        gradient=partial(_polarised_gradient, rest, 1),
        state=_inner_mean,
        invariant=invariant,
    )


def _polarised_gradient(
    Hp: Callable[..., Form], points: int, levels: Sequence[Expr], step: Expr, w: Argument
) -> Form:
    derivative = differentiate(Hp(*levels), levels[0], w)
    return scaled(len(levels), average_along(derivative, levels[0], levels[0], step, points))


def _inner_mean(levels: Sequence[Expr], step: Expr) -> Expr:
    return sum(levels[2:], levels[1]) / (len(levels) - 1)
