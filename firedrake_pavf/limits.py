"""Sizes beyond which forms would take too long to compile, and iterations are given up."""

from numbers import Integral

MAX_ENTRIES = 128  # of u at a point: UFL recurses once for each term of a sum over them
MAX_DEGREE = 32  # of H in u, which takes the most levels
MAX_LEVELS = 16  # the kernels grow with their square
MAX_TERMS = 5000  # of an expanded density, each of which is copied for every level
MAX_ORDERS = 720  # ways to order the factors of one term: 6!
MAX_POINTS = 64  # Gauss points in ξ, as many as any run refines to
MOST_ITERATIONS = 100  # of a loop that as a rule ends after a few, when it ceases to gain


def checked_count(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or raise an error that gives the permitted range."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    count = int(value)
    if count < least:
        raise ValueError(f"{name}={count} is too few: use at least {least}.")
    if most is not None and count > most:
        raise ValueError(f"{name}={count} is past the limit: use at most {most}.")
    return count
