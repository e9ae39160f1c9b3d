"""The degree of a density in the unknown, found without expanding anything."""

import math
from functools import singledispatchmethod

from ufl import Form
from ufl import classes as c
from ufl.corealg.dag_traverser import DAGTraverser

from ..limits import MAX_DEGREE
from .scalars import scalarise, whole_number


class Degree(DAGTraverser):
    """Map a scalarised expression to its degree in `u`: infinite if it is not polynomial."""

    def __init__(self, u: c.Coefficient) -> None:
        super().__init__(compress=False)
        self.u = u
        self.culprit: c.Expr | None = None

    def _refuse(self, o: c.Expr) -> float:
        if self.culprit is None:
            self.culprit = o
        return math.inf

    @singledispatchmethod
    def process(self, o: c.Expr) -> float:
        return self._refuse(o) if any(self(x) for x in o.ufl_operands) else 0

    @process.register(c.Terminal)
    def _terminal(self, o: c.Expr) -> float:
        return int(o == self.u)

    @process.register(c.Sum)
    @process.register(c.Indexed)
    @process.register(c.Grad)
    @process.register(c.Restricted)
    def _linear(self, o: c.Expr) -> float:
        return max(self(x) for x in o.ufl_operands)

    @process.register(c.CellAvg)
    @process.register(c.FacetAvg)
    def _average(self, o: c.Expr) -> float:
        degree = self(o.ufl_operands[0])
        return degree if degree <= 1 else self._refuse(o)

    @process.register(c.Product)
    def _product(self, o: c.Expr) -> float:
        return sum(self(x) for x in o.ufl_operands)

    @process.register(c.Division)
    def _division(self, o: c.Expr) -> float:
        numerator, denominator = o.ufl_operands
        return self._refuse(o) if self(denominator) else self(numerator)

    @process.register(c.Power)
    def _power(self, o: c.Expr) -> float:
        base, exponent = o.ufl_operands
        if n := whole_number(exponent):
            return n * self(base)
        return self._refuse(o) if self(base) or self(exponent) else 0

    @process.register(c.Conditional)
    def _conditional(self, o: c.Expr) -> float:
        condition, *branches = o.ufl_operands
        return self._refuse(o) if self(condition) else max(self(x) for x in branches)


def form_degree(H: Form, u: c.Coefficient) -> float:
    """The degree of `H` in `u`: infinite if it is not polynomial."""
    return _measure(H, Degree(u))


def polynomial_degree(H: Form, u: c.Coefficient) -> int:
    """The degree of `H` in `u`, or an error that shows the term that is not polynomial."""
    degree = Degree(u)
    found = _measure(H, degree)
    if degree.culprit is None:
        return int(found)
    term = str(degree.culprit).replace(str(u), "u")
    remedy = "Use AVF() or Furihata(), which take any smooth energy density."
    if isinstance(degree.culprit, c.Power):
        remedy += " If the exponent is a whole number, write it as a Python int, not a Constant."
    raise ValueError(
        f"H is not polynomial in u, so it cannot be polarised: it contains {term[:300]}. {remedy}"
    )


def _measure(H: Form, degree: Degree) -> float:
    found = max((degree(scalarise(i.integrand())) for i in H.integrals()), default=0)
    if MAX_DEGREE < found < math.inf:
        raise ValueError(
            f"H has degree {found} in u, past the limit of {MAX_DEGREE}. Lower the degree, or "
            "write the exponent as a Constant and use AVF() or Furihata()."
        )
    return found
