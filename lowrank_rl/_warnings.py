"""Warn from the user's own line."""

import contextlib
import contextvars
import inspect
import re
import textwrap
import warnings
from collections.abc import Iterator

_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


def warn(clause: str) -> None:
    """Raise a `UserWarning` from the first frame outside this package and Gymnasium."""
    if (clauses := _held.get()) is not None:
        clauses.append(clause)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and str(frame.f_globals.get("__name__")).startswith(("lowrank_rl", "gymnasium")):
        frame = frame.f_back
        level = level + 1
    warnings.warn(sentence(clause), stacklevel=level)


@contextlib.contextmanager
def held() -> Iterator[list[str]]:
    """Collect this thread's warnings in a list, for a caller that will raise them itself."""
    token = _held.set(clauses := list[str]())
    try:
        yield clauses
    finally:
        _held.reset(token)


def one_line(error: BaseException) -> str:
    """The first sentence of what an exception says, to go inside a warning with its own advice."""
    said = " ".join(f"{type(error).__name__}: {error}".split())
    first_sentence = re.split(r"(?<=\.) (?=[A-Z])", said)[0]
    return textwrap.shorten(first_sentence, 300, placeholder=" …").rstrip(".:")


def capitalised(clause: str) -> str:
    """A clause that starts with a plain word, as a sentence."""
    return f"{clause[0].upper()}{clause[1:]}."


def sentence(clause: str) -> str:
    """A clause, as `history` holds it, as a sentence. It may start with a name from code."""
    plain = clause.startswith(("the ", "in ", "every ", "actions ", "random ", "no "))
    return capitalised(clause) if plain else f"{clause}."
