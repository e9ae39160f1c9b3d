"""Fixing quadrature rules, so that a form and its derivatives are summed at the same points.

The rules are those that TSFC's `set_quad_rule` would choose.
"""

from collections.abc import Mapping, Sequence

import firedrake
import numpy as np
from ufl import Form, Integral
from ufl import classes as c
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form

from .forms import labels, outermost, terminals
from .scalars import whole_number

Degree = int | tuple[int, ...]
Rule = dict[str, object]  # entries for the metadata of an integral
_UNSET = ("auto", "default", None, -1, "-1")
_estimates: dict[str, Degree] = {}  # by signature, since each stepper pins its forms again


def pin_quadrature(
    form: Form, parameters: Mapping[str, object] | None = None, like: Form | None = None
) -> Form:
    """Give every integral an explicit rule, and leave the value that `form` assembles to.

    `parameters` are the form compiler's, on top of the global ones. With `like`, an integral that
    has no rule gets the one which that form has on the same part of the mesh.
    """
    if form.empty():
        return form
    rules = _Rules(form, {**firedrake.parameters["form_compiler"], **(parameters or {})}, like)
    pinned = []
    for integral in form.integrals():
        if _is_pinned(integral):
            pinned.append(integral)
        elif labels(integral):
            chosen = [rules(integral, label) for label in labels(integral)]
            if all(rule == chosen[0] for rule in chosen):
                pinned.append(_with(integral, chosen[0]))
            else:
                pinned += map(_with, [integral] * len(chosen), chosen, labels(integral))
        else:
            usual = rules(integral, None)
            pinned.append(_with(integral, usual))
            # On a labelled part, the compiler adds the integrands up before it chooses a rule.
            for label in rules.labels_beside(integral):
                local = rules(integral, label)
                if local != usual and not _are_exact([usual, local], integral):
                    negative = integral.reconstruct(integrand=-integral.integrand())
                    pinned += [_with(integral, local, label), _with(negative, usual, label)]
    return Form(pinned)


def estimate_degree(form: Form) -> Degree:
    """The highest degree that UFL estimates for an integral of `form`, geometry included."""
    if form.signature() not in _estimates:
        highest = np.array(0)
        for integral in preprocess_form(form, complex_mode=False).integrals():
            geometry = compute_integrand_scaling_factor(integral)[1]
            integrand = estimate_total_polynomial_degree(integral.integrand())
            highest = np.maximum(highest, np.add(integrand, geometry))
        _estimates[form.signature()] = _as_degree(highest)
    return _estimates[form.signature()]


class _Rules:
    """The rule for an integral on the part of the mesh with one label, or with none."""

    def __init__(self, form: Form, parameters: Mapping[str, object], like: Form | None) -> None:
        self._parameters = parameters
        self._own = form.integrals()
        self._like = () if like is None else like.integrals()

    def labels_beside(self, integral: Integral) -> list[int]:
        others = [i for i in (*self._own, *self._like) if _same_kind(i, integral)]
        return sorted({label for other in others for label in labels(other)})

    def __call__(self, integral: Integral, label: int | None) -> Rule:
        own, like = (
            [i for i in source if _same_kind(i, integral) and label in (labels(i) or [label])]
            for source in (self._own, self._like)
        )
        # A rule that both forms spell out belongs to the terms that carry it.
        taken = [i.metadata() for i in own if _is_pinned(i)]
        candidates = [i for i in like if i.metadata() not in taken] or like
        if not candidates:
            return self._chosen(integral, own)
        rules = [{**i.metadata(), **self._chosen(i, like)} for i in candidates]
        return max(rules, key=_degree_of)

    def _chosen(self, integral: Integral, kernel: Sequence[Integral]) -> Rule:
        if _is_pinned(integral):
            return {}
        if self._parameters.get("quadrature_degree") not in _UNSET:
            return {"quadrature_degree": self._parameters["quadrature_degree"]}
        if rule := _rule_of_elements(Form(list(kernel))):
            return rule
        degree = estimate_degree(Form([i for i in kernel if i.metadata() == integral.metadata()]))
        most = {**self._parameters, **integral.metadata()}.get("max_quadrature_degree")
        if most is not None:
            both_tuples = isinstance(degree, tuple) and isinstance(most, tuple)
            degree = min(degree, most) if both_tuples else _as_degree(np.minimum(degree, most))
        return {"quadrature_degree": degree}


def _rule_of_elements(form: Form) -> Rule:
    """The rule at whose points the Quadrature functions in `form` have their values."""
    found = {
        (element.degree(), element.quadrature_scheme() or "default")
        for terminal in terminals(form)
        if isinstance(terminal, c.FormArgument)
        for element in terminal.ufl_element().sub_elements or [terminal.ufl_element()]
        if element.family() in ("Quadrature", "Boundary Quadrature")
    }
    if len(found) > 1:
        raise ValueError(
            "A form has Quadrature functions with different rules on the same cells. Give each its "
            "own integral, with its degree in the measure: dx(degree=...)."
        )
    return dict(zip(("quadrature_degree", "quadrature_rule"), *found, strict=True)) if found else {}


def _are_exact(rules: Sequence[Rule], integral: Integral) -> bool:
    form = preprocess_form(Form([integral]), complex_mode=False)
    needed = np.max(estimate_degree(form))
    return (
        integral.ufl_domain().is_piecewise_linear_simplex_domain()
        and not outermost(form, lambda node: not _is_arithmetic(node))
        and all(needed <= _degree_of(rule) for rule in rules)
    )


def _is_arithmetic(o: c.Expr) -> bool:
    if isinstance(o, c.Division):
        return all(t.is_cellwise_constant() for t in terminals(o.ufl_operands[1]))
    if isinstance(o, c.Power) and whole_number(o.ufl_operands[1]):
        return True
    others = c.Power | c.MathFunction | c.BesselFunction | c.Atan2 | c.Abs | c.Condition
    if isinstance(o, others | c.MinValue | c.MaxValue):
        return all(t.is_cellwise_constant() for t in terminals(o))
    return True


def _degree_of(rule: Rule) -> int:
    """The highest degree in any direction, or −1 for a rule that is given by its points."""
    return int(np.array(rule.get("quadrature_degree", -1)).max())


def _as_degree(value: np.ndarray) -> Degree:
    # Extruded cells have one degree for each factor.
    return tuple(value.tolist()) if value.ndim else int(value)


def _with(integral: Integral, rule: Rule, label: int | None = None) -> Integral:
    return integral.reconstruct(metadata={**integral.metadata(), **rule}, subdomain_id=label)


def _is_pinned(integral: Integral) -> bool:
    metadata = integral.metadata()
    has_own_points = not isinstance(metadata.get("quadrature_rule") or "", str)
    return has_own_points or metadata.get("quadrature_degree") not in (None, "auto")


def _same_kind(first: Integral, second: Integral) -> bool:
    return (
        first.integral_type() == second.integral_type()
        and first.ufl_domain() == second.ufl_domain()
        and first.extra_domain_integral_type_map() == second.extra_domain_integral_type_map()
    )
