"""Fixing quadrature rules, so that a form and its derivatives are summed at the same points."""

import numpy as np
from ufl import Form, Integral
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form

Degree = int | tuple[int, ...]


def pin_quadrature(form: Form, degree: Degree | None = None) -> Form:
    """Give every integral an explicit quadrature degree.

    A degree in the measure is kept. The others get `degree`, or else the one that the form
    compiler would estimate, so that the pinned form assembles to the same value.
    """
    pinned = []
    for integral in form.integrals():
        if not _is_pinned(integral):
            peers = [other for other in form.integrals() if _same_measure(integral, other)]
            chosen = estimate_degree(Form(peers)) if degree is None else degree
            metadata = {**integral.metadata(), "quadrature_degree": chosen}
            integral = integral.reconstruct(metadata=metadata)
        pinned.append(integral)
    return Form(pinned)


def estimate_degree(form: Form) -> Degree:
    """The highest degree that UFL estimates for an integral of `form`, geometry included."""
    highest = np.array(0)
    for integral in preprocess_form(form, complex_mode=False).integrals():
        geometry = compute_integrand_scaling_factor(integral)[1]
        integrand = estimate_total_polynomial_degree(integral.integrand())
        highest = np.maximum(highest, np.add(integrand, geometry))
    # Extruded cells have one degree for each factor.
    return tuple(highest.tolist()) if highest.ndim else int(highest)


def _is_pinned(integral: Integral) -> bool:
    metadata = integral.metadata()
    has_own_points = not isinstance(metadata.get("quadrature_rule") or "", str)
    return has_own_points or metadata.get("quadrature_degree") not in (None, "auto")


def _same_measure(first: Integral, second: Integral) -> bool:
    return (
        first.integral_type() == second.integral_type()
        and first.subdomain_id() == second.subdomain_id()
        and first.metadata() == second.metadata()
    )
