"""The ways in which verykool fails on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A spec, file or flag is wrong. The message names it and the fix. Exit status 2."""


class RunError(RuntimeError):
    """Sound input, but the run could not finish. Exit status 1."""


class NumericalError(ArithmeticError):
    """The inversion has no answer in floating point at these parameters."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest valid one, then all of them."""
    choices = list(choices)
    nearest = difflib.get_close_matches(word, choices, n=1)
    guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return f"{guess}Valid here: {', '.join(choices)}"
