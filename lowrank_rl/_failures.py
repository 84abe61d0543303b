"""Bring an exception home from a worker, with the frames that raised it."""

import pickle
import traceback
from dataclasses import dataclass
from typing import Self

import cloudpickle


class WorkerTracebackError(Exception):
    """Stands as the cause of an exception from a worker, and prints as its traceback there."""


@dataclass(frozen=True)
class Failure:
    """An exception in a form that always survives the trip between this package's own processes.

    Plain pickling drops the traceback, and fails on a class whose constructor takes other
    arguments than it passes on.
    """

    forms: list[bytes]
    message: str
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> Self:
        """Pack an exception: whole, in parts, and as its class and message alone."""
        forms = []
        kind = type(error)
        for form in (error, (kind, error.args, vars(error)), (kind, (str(error),), {})):
            try:
                forms.append(cloudpickle.dumps(form))
            except Exception:  # it holds something like a lock or an open file
                continue
        return cls(forms, str(error), "".join(traceback.format_exception(error)))

    def error(self) -> BaseException:
        """The exception again."""
        found: BaseException = RuntimeError(self.message)
        for form in self.forms:
            try:
                made = pickle.loads(form)
                if isinstance(made, tuple):
                    kind, arguments, attributes = made
                    made = kind.__new__(kind)
                    made.args = arguments
                    vars(made).update(attributes)
                if str(made) == self.message:
                    found = made
                    break
            except Exception:
                continue
        found.__cause__ = WorkerTracebackError(f"\n{self.trace}")
        return found
