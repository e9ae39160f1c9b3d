"""The degree of a density in the unknown, found without expanding anything."""

import math

from ufl import Form
from ufl import classes as c
from ufl.corealg.dag_traverser import DAGTraverser

from ..limits import MAX_DEGREE
from .followers import follows
from .forms import integrands
from .scalars import scalarise, whole_number


class Degree(DAGTraverser):
    """Map a scalarised expression to its degree in `u`: infinite if it is not polynomial."""

    def __init__(self, u: c.Coefficient) -> None:
        super().__init__(compress=False)
        self.u = u
        self.culprit: c.Expr | None = None

    def process(self, o: c.Expr) -> float:
        degrees = list(map(self, o.ufl_operands))
        match o:
            case _ if not any(degrees):
                return math.inf if follows(o, self.u) else int(o == self.u)
            case c.Sum() | c.Indexed() | c.Grad() | c.Restricted():
                return max(degrees)
            case c.CellAvg() | c.FacetAvg() if degrees[0] == 1:
                return 1
            case c.Product():
                return sum(degrees)
            case c.Division() if not degrees[1]:
                return degrees[0]
            case c.Power() if n := whole_number(o.ufl_operands[1]):
                return n * degrees[0]
            case c.Conditional() if not degrees[0]:
                return max(degrees)
        if self.culprit is None:
            self.culprit = o
        return math.inf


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
    found = max((degree(scalarise(x)) for x in integrands(H)), default=0)
    if MAX_DEGREE < found < math.inf:
        raise ValueError(
            f"H has degree {found} in u, past the limit of {MAX_DEGREE}. Lower the degree, or "
            "write the exponent as a Constant and use AVF() or Furihata()."
        )
    return found
