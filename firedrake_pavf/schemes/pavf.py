"""The polarised schemes, which have several levels and linear steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ufl import Form
from ufl.classes import Argument, Coefficient, Expr

from ..errors import warn
from ..limits import MAX_LEVELS, checked_count
from ..symbolic.algebraic_terms import AlgebraicTerms
from ..symbolic.degree import form_degree, polynomial_degree
from ..symbolic.derivatives import average_along, exact_points
from ..symbolic.entries import merged, simplified
from ..symbolic.forms import differentiate, scaled, total
from ..symbolic.polarisation import Polarisation, checked_theta, count_levels
from .rule import Hamiltonian, Implicitness, Scheme, StepRule, choose_points
from .user_polarisation import checked_polarisation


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
        and go on with `Furihata` from the last state that the guard has passed.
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

    def _rule(self, H: Hamiltonian) -> StepRule:
        return replace(
            self._bare(H),
            restarts=self.restart,
            falls_back=self.restart and self.fallback,
            one_level_advice="use Furihata(), or PAVF() with its fallback, at the same dt",
        )

    def _describe(self) -> dict[str, object]:
        if self.polarisation is None:
            return {**super()._describe(), "theta": float(self.theta)}
        return {**super()._describe(), "polarisation": "symmetrised" if self.symmetric else "user"}

    def _bare(self, H: Hamiltonian) -> StepRule:
        if self.polarisation is None:
            return _automatic(H, self.levels, float(self.theta), width=2)
        if H.algebraic:
            raise ValueError(
                "Your own polarisation cannot be used with algebraic fields, whose terms need a "
                "special one. Leave polarisation out, or use AVF() or Furihata()."
            )
        Hp, k = checked_polarisation(self.polarisation, H, self.levels, self.symmetric)
        first, *others = (Coefficient(H.u.ufl_function_space()) for _ in range(k))
        linear = form_degree(Hp(first, *others), first) <= 2

        def with_points(points: int) -> StepRule:
            implicitness = Implicitness.LINEAR if linear else Implicitness.NONLINEAR
            gradient = partial(_polarised_gradient, Hp, points)
            return StepRule(implicitness, (0.0,) * k, 0.0, gradient, _inner_mean, Hp)

        return choose_points(with_points, exact_points(Hp(first, *others), first))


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

    def _rule(self, H: Hamiltonian) -> StepRule:
        scheme = _automatic(H, self.levels, 0.0, width=1)
        return replace(
            scheme,
            implicitness=Implicitness.EXPLICIT,
            restarts=self.restart,
            gradient=lambda levels, step, w: scheme.gradient(levels, 0 * step, w),
        )


def _automatic(H: Hamiltonian, levels: int | None, theta: float, width: int) -> StepRule:
    degree = polynomial_degree(H.whole, H.u)
    if not H.algebraic:
        return _polarised(H, count_levels(degree, levels, width), theta, width)
    terms = AlgebraicTerms(H.whole, H.u, H.algebraic, width)
    whole, quadratic, rest = (
        simplified(form, {H.u: merged(H.algebraic, None, H.u)})
        for form in (H.whole, H.quadratic, H.rest)
    )
    degree = max(polynomial_degree(whole, H.u), width * terms.least_levels)
    k = count_levels(degree, levels, width)
    rule = _polarised(replace(H, whole=whole, quadratic=quadratic, rest=rest), k, theta, width)

    def gradient(levels: Sequence[Expr], step: Expr, w: Argument) -> Form:
        joining = _polarised_gradient(terms.joining, 1, levels, step, w)
        stepped = simplified(joining, {w: merged(H.algebraic, None, w)})
        return total([rule.gradient(levels, step, w), stepped])

    def invariant(*levels: Expr) -> Form:
        return total([rule.invariant(*levels), terms.alone(*levels), terms.joining(*levels)])

    return replace(rule, gradient=gradient, invariant=invariant, quadratic=quadratic)


def _polarised(H: Hamiltonian, k: int, theta: float, width: int) -> StepRule:
    rest = Polarisation(H.rest, H.u, k, theta, width)

    def invariant(*levels: Expr) -> Form:
        # The high terms are the very ones that the gradient differentiates.
        return total([rest.low_terms(H.whole, levels), rest.high_terms(levels)])

    return StepRule(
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
