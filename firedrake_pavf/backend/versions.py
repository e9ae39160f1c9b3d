"""One clear message where the installed Firedrake will not do. This module does not import it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from importlib.util import find_spec

# Of the releases that are known to work.
_OLDEST = (2026, 4)
_NEWEST = (2026, 10)
_REMEDY = (
    "Use a Firedrake from {}.{} to {}.{}, such as the one that scripts/with-firedrake builds when "
    "none is active"
).format(*_OLDEST, *_NEWEST)


class UnsupportedFiredrake(ImportError):
    """The installed Firedrake lacks something that has no substitute."""


def installed_version() -> str:
    try:
        return metadata.version("firedrake")
    except metadata.PackageNotFoundError:
        return "of unknown version"


def _release() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", installed_version())[:2]))


def require_firedrake() -> None:
    if find_spec("firedrake") is None:
        raise ImportError(
            "firedrake_pavf needs Firedrake, which this Python does not have. Activate your "
            "Firedrake environment, or run your command through scripts/with-firedrake in a "
            "checkout."
        )
    if () < _release() < _OLDEST:
        raise UnsupportedFiredrake(
            f"Firedrake {installed_version()} is too old for firedrake_pavf. {_REMEDY}."
        )


@contextmanager
def needed_for(purpose: str) -> Iterator[None]:
    """Explain a name that turns out to be missing. This is also a decorator."""
    try:
        yield
    except UnsupportedFiredrake:
        raise
    except (AttributeError, ImportError, TypeError) as error:
        raise UnsupportedFiredrake(
            f"Firedrake {installed_version()} lacks something that firedrake_pavf needs for "
            f"{purpose}: {error}. {_REMEDY}, or look for a newer firedrake_pavf."
        ) from error
