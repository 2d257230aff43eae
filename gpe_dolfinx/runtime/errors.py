"""The failures that are reported to the user as a message rather than a traceback."""

import difflib
from collections.abc import Iterable


class GPEError(Exception):
    """A failure with a known cause. Under MPI it is raised on every rank."""

    exit_status = 1


class InputError(GPEError, ValueError):
    """The case, an option or a file cannot be used as given."""

    exit_status = 2


class NumericalError(GPEError, ArithmeticError):
    """A solver did not converge, or the solution stopped being finite."""


class OutputError(GPEError, OSError):
    """Results could not be written."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Known: {', '.join(choices) or 'none'}.")
