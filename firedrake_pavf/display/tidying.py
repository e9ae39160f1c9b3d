"""Short forms of SymPy expressions."""

import math
from collections.abc import Collection

import sympy
from sympy.core.function import AppliedUndef

_MOST_TERMS = 200  # of an expansion: a longer one is slow, and no easier to read


def collected(
    integrand: sympy.Expr, tests: Collection[sympy.Symbol], xi: sympy.Symbol | None = None
) -> sympy.Expr:
    """An integrand that is linear in `tests` as the sum of their multiples, averaged over `xi`."""
    if any(function.has(*tests) for function in integrand.atoms(AppliedUndef)):
        # As in cell_avg(w), which is no multiple of w.
        return _mean_over(xi, integrand) if xi else integrand
    terms = []
    for test in integrand.free_symbols.intersection(tests):
        factor = integrand.diff(test)
        terms.append(test * shortest(_mean_over(xi, factor) if xi else factor))
    return sympy.Add(*terms)


def shortest(expression: sympy.Expr) -> sympy.Expr:
    """`expression` as it stands, or multiplied out and factorised if that is shorter."""
    if _count_terms(expression) > _MOST_TERMS:
        return expression
    candidates = [sympy.Add(*map(sympy.factor_terms, sympy.Add.make_args(expression)))]
    if expression.is_rational_function():
        candidates += [sympy.factor(expression), sympy.expand(expression)]
    return min(candidates, key=sympy.count_ops)


def _mean_over(xi: sympy.Symbol, expression: sympy.Expr) -> sympy.Expr:
    """∫₀¹ `expression` dξ, with its polynomial terms integrated."""
    terms = []
    for term in sympy.Add.make_args(expression):
        factor, varying = term.as_independent(xi, as_Add=False)
        if varying.is_polynomial(xi) and _count_terms(varying) <= _MOST_TERMS:
            terms.append(factor * sympy.Poly(varying, xi).integrate().eval(1))
        else:
            terms.append(factor * sympy.Integral(varying, (xi, 0, 1)))
    return sympy.Add(*terms)


def _count_terms(expression: sympy.Expr) -> int:
    """A bound on the number of terms that `expression` has when it is multiplied out."""
    if expression.is_Add:
        return sum(map(_count_terms, expression.args))
    if expression.is_Mul:
        return math.prod(map(_count_terms, expression.args))
    if expression.is_Pow and expression.exp.is_Integer:
        power = abs(int(expression.exp))
        return math.comb(_count_terms(expression.base) + power - 1, power)
    return 1
