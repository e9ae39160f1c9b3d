"""Reading PETSc options, handing them to PETSc, and noticing those that nothing has read."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

Options: TypeAlias = Mapping[str, Any]
_DEFAULTS = ("default", "decide", "determine", "current")
_FLAGS = {"none": 1, "": 1, "true": 1, "yes": 1, "on": 1, "false": 0, "no": 0, "off": 0}


def gathered(solver_parameters: Options | None, prefix: str | None) -> tuple[Options, str | None]:
    """Flatten the user's dictionary and lay the command line over it. Also returns the prefix."""
    if not isinstance(solver_parameters, Mapping | None):
        raise TypeError(
            "solver_parameters must be a dictionary of PETSc options, but got "
            f"{type(solver_parameters).__name__}."
        )
    options = petsctools.flatten_parameters(dict(solver_parameters or {}))
    if prefix is not None:
        prefix += "" if prefix[-1:] in ("", "_") else "_"
        options |= under(prefix, PETSc.Options().getAll())
    return {
        key: value for key, value in options.items() if not _asks_for_default(key, value)
    }, prefix


def _asks_for_default(key: str, value: object) -> bool:
    """Whether a tolerance or a limit has one of PETSc's words for leaving it as it is."""
    is_number = key.endswith(("tol", "tolerance", "max_it", "max_funcs"))
    return is_number and str(value).lower().removeprefix("petsc_") in _DEFAULTS


def under(prefix: str, options: Options) -> dict[str, Any]:
    return {k.removeprefix(prefix): v for k, v in options.items() if k.startswith(prefix)}


def is_outer(key: str) -> bool:
    """Whether an option is for the SNES and its KSP, and not for the preconditioner."""
    return key.startswith(("snes_", "ksp_", "npc_"))


def only_reports(key: str) -> bool:
    return any(word in key for word in ("monitor", "view", "converged_reason", "converged_rate"))


def is_true(value: object) -> bool:
    """Read a flag as PETSc does, where a bare option means true."""
    return _meaning(value) != 0


def are_the_same(first: object, second: object) -> bool:
    """Whether PETSc reads two values alike. Those from the command line are strings."""
    return _meaning(first) == _meaning(second)


def _meaning(value: object) -> float | str:
    text = str(value).lower()
    try:
        return float(_FLAGS.get(text, text))
    except ValueError:
        return text


class Usage:
    """The user's options that no solver has read yet."""

    def __init__(self, keys: Iterable[str], prefixes: tuple[str, ...] = ("",)) -> None:
        self._unread = set(keys)
        self._prefixes = prefixes

    def __bool__(self) -> bool:
        return bool(self._unread)

    def of_those_under(self, *prefixes: str) -> "Usage":
        """A view of this record, for a solver that gets the options with these prefixes."""
        shared = Usage((), prefixes)
        shared._unread = self._unread
        return shared

    def note(self, keys: Iterable[str]) -> None:
        self._unread -= {prefix + key for key in keys for prefix in self._prefixes}

    def unread(self, comm: MPI.Comm) -> list[str]:
        """On any rank, since some solvers run on only a few."""
        return sorted(set.intersection(*comm.allgather(self._unread)))


class Manager(petsctools.OptionsManager):
    """Puts options into PETSc's database for a while, and tells `usage` which were read.

    `gathered` has already laid the command line over the dictionary, and the planner has decided
    from both. So the command line's own entries are hidden meanwhile, lest they act a second time.
    """

    def __init__(self, usage: Usage, *arguments: Any, **keywords: Any) -> None:
        """The arguments are those of the next class, which may be a Firedrake solver."""
        self._usage = usage
        self._users_prefix = arguments[1] if len(arguments) > 1 else keywords.get("options_prefix")
        with _hiding(self._users_prefix):
            super().__init__(*arguments, **keywords)

    @contextmanager
    def inserted_options(self) -> Iterator[None]:
        with _hiding(self._users_prefix), super().inserted_options():
            yield
            if self._usage:
                was_read = self.options_object.used
                prefix = self.options_prefix
                self._usage.note(key for key in self.parameters if was_read(prefix + key))


@contextmanager
def _hiding(prefix: str | None) -> Iterator[None]:
    """Take the options with this prefix out of PETSc's database for a while."""
    if prefix is None:
        yield
        return
    database = PETSc.Options(prefix)
    hidden = database.getAll()
    for key in hidden:
        del database[key]
    try:
        yield
    finally:
        for key, value in hidden.items():
            database[key] = value
            database.getString(key)  # PETSc would otherwise report it as unused.
