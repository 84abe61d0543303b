"""Warn from the user's own line."""

import contextlib
import contextvars
import inspect
import warnings
from collections.abc import Iterator

_held: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("held", default=None)


def warn(doubt: str) -> None:
    """Raise a `UserWarning` from the first frame outside this package and Gymnasium."""
    if (doubts := _held.get()) is not None:
        doubts.append(doubt)
        return
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).startswith(("lowrank_rl", "gymnasium")):
        frame, level = frame.f_back, level + 1
    warnings.warn(sentence(doubt), stacklevel=level)


@contextlib.contextmanager
def held() -> Iterator[list[str]]:
    """Collect this thread's warnings in a list, for a caller that will raise them itself."""
    token = _held.set(doubts := list[str]())
    try:
        yield doubts
    finally:
        _held.reset(token)


def sentence(doubt: str) -> str:
    """A clause, as `history` holds it, as a sentence. It may start with a name from code."""
    return f"{doubt[0].upper() + doubt[1:] if doubt.startswith(('the ', 'in ')) else doubt}."
