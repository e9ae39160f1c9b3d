"""Expansion of a polynomial density into products of linear and quadratic factors.

Sums of degree 1 and 2 stay whole: (div u)⁴ remains a fourth power and |u|⁸ a product of four
|u|². A polarisation built on those factors keeps their symmetries, and stays short.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from functools import reduce

import ufl
from ufl import classes as c
from ufl.corealg.dag_traverser import DAGTraverser

from ..limits import MAX_TERMS
from .content import Content
from .degree import Degree
from .forms import outermost
from .scalars import AVERAGES


@dataclass(frozen=True, order=True)
class Factor:
    """An expression that is homogeneous in u, of degree 1 or 2.

    Factors sort by the components and derivatives in them, and then by their numbers and
    structure. UFL's own order depends on when objects were created, and would let a resumed run
    pair its factors differently.
    """

    degree: int
    atoms: tuple[str, ...]
    shape: tuple[Hashable, ...] = field(hash=False)
    identity: int  # orders only factors that tie, and means nothing outside one Expander
    expression: c.Expr = field(compare=False)

    @property
    def rank(self) -> tuple[Hashable, ...]:
        """Equal for factors that differ only in which Constants or Functions they contain."""
        return self.degree, self.atoms, self.shape


Monomial = tuple[Factor, ...]
Polynomial = dict[Monomial, c.Expr]


def monomial_degree(monomial: Monomial) -> int:
    """The degree in u of a product of factors."""
    return sum(factor.degree for factor in monomial)


def to_expression(polynomial: Polynomial) -> c.Expr:
    """The polynomial as a UFL expression in u."""
    terms = (
        coefficient * math.prod(factor.expression for factor in monomial)
        for monomial, coefficient in polynomial.items()
    )
    return ufl.as_ufl(sum(terms))


def homogeneous_part(polynomial: Polynomial, degree: int) -> Polynomial:
    """The terms of exactly this degree."""
    return {m: value for m, value in polynomial.items() if monomial_degree(m) == degree}


class Expander(DAGTraverser):
    """Map a scalarised polynomial density to a `Polynomial`.

    Sums of degree up to `widest_factor` are not multiplied out.
    """

    def __init__(self, u: c.Coefficient, widest_factor: int = 2) -> None:
        super().__init__(compress=False)
        self._degree = Degree(u)
        self._widest_factor = widest_factor
        self._content = Content(u)

    def __call__(self, o: c.Expr) -> Polynomial:
        return super().__call__(o) if self._degree(o) else _collected([((), o)])

    def process(self, o: c.Expr) -> Polynomial:
        inside = o.ufl_operands
        match o:
            case c.Sum():
                return _collected(term for x in inside for term in self(x).items())
            case c.Product():
                return self._multiply(*map(self, inside))
            case c.Division():
                return {m: value / inside[1] for m, value in self(inside[0]).items()}
            case c.Power():
                return reduce(self._multiply, [self(inside[0])] * int(inside[1]))
            case c.Conditional():
                yes, no = map(self, inside[1:])
                return {
                    m: ufl.conditional(inside[0], yes.get(m, 0), no.get(m, 0)) for m in yes | no
                }
        if outermost(o, lambda node: isinstance(node, AVERAGES)):  # perhaps on one side of a facet
            return self._map_linear(o, self(inside[0]))
        return self._single_factor(o, 1, (str(o).replace(str(self._degree.u), "u"),))

    def _map_linear(self, o: c.Expr, operand: Polynomial) -> Polynomial:
        """Apply the linear operator `o` to the constant and the linear part of its operand."""
        constant, linear = (homogeneous_part(operand, degree) for degree in (0, 1))
        result: Polynomial = {(): type(o)(to_expression(constant))} if constant else {}
        if linear:
            atoms = (type(o).__name__, *_atoms(linear))
            result |= self._single_factor(type(o)(to_expression(linear)), 1, atoms)
        return result

    def _single_factor(self, value: c.Expr, degree: int, atoms: tuple[str, ...]) -> Polynomial:
        shape, identity = self._content(value)
        return {(Factor(degree, atoms, shape, identity, value),): ufl.as_ufl(1)}

    def _grouped(self, polynomial: Polynomial) -> Polynomial:
        for degree in range(1, self._widest_factor + 1):
            part = homogeneous_part(polynomial, degree)
            if len(part) > 1:
                rest = {m: value for m, value in polynomial.items() if m not in part}
                polynomial = rest | self._single_factor(to_expression(part), degree, _atoms(part))
        return polynomial

    def _multiply(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if any(left) and any(right):
            left = self._grouped(left)
            right = self._grouped(right)
        return _collected(
            (tuple(sorted(first + second)), a * b)
            for first, a in left.items()
            for second, b in right.items()
        )


def _atoms(polynomial: Polynomial) -> tuple[str, ...]:
    return tuple(sorted(atom for m in polynomial for factor in m for atom in factor.atoms))


def _collected(terms: Iterable[tuple[Monomial, c.Expr]]) -> Polynomial:
    like_terms: dict[Monomial, list[c.Expr]] = {}
    for monomial, coefficient in terms:
        like_terms.setdefault(monomial, []).append(coefficient)
        if len(like_terms) > MAX_TERMS:
            raise ValueError(
                f"H expands to more than the limit of {MAX_TERMS} terms, too many to polarise. "
                "Simplify H, or use AVF(), which does not expand it."
            )
    sums = {monomial: _sum_of(values) for monomial, values in like_terms.items()}
    return {monomial: value for monomial, value in sums.items() if not isinstance(value, c.Zero)}


def _sum_of(values: list[c.Expr]) -> c.Expr:
    if len(values) == 1:
        return values[0]
    # A correctly rounded sum is the same in any order.
    number = math.fsum(float(x) for x in values if isinstance(x, c.RealValue))
    return sum((x for x in values if not isinstance(x, c.RealValue)), ufl.as_ufl(number))
