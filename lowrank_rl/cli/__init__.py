"""The `lowrank-rl` command."""

import codecs
import contextlib
import functools
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

import gymnasium as gym

from lowrank_rl.cli.console import complain
from lowrank_rl.cli.parser import build as _parser

_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, gym.error.Error)


# What a closed terminal sends, and what clusters' schedulers send before they kill a job.
_STOP_SIGNALS = "SIGTERM", "SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU"


class _Terminated(KeyboardInterrupt):
    """One of those signals, with its number. It keeps the paid samples, as Ctrl-C does."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # so that module:Id finds the user's own module
    # With a space in front, argparse does not take a range such as -1:1 for a flag.
    words = [re.sub(r"^(?=-[\d.].*:)", " ", w) for w in (sys.argv[1:] if argv is None else argv)]
    try:
        with _plain_output(), _stopping_on_signals():
            arguments = _parser().parse_args(words)
            return int(arguments.run(arguments) or 0)
    except _USER_ERRORS as error:
        said = str(error)
        if isinstance(error, FileNotFoundError) and error.filename:
            said = f"There is no file {error.filename}; check the path."
        complain(" ".join([said, *getattr(error, "__notes__", [])]))
        return 2
    except KeyboardInterrupt as error:
        complain("interrupted; a run with --out goes on if you repeat the command.")
        return 128 + int(error.args[0] if isinstance(error, _Terminated) else signal.SIGINT)


@contextlib.contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """Raise on each signal that would end the process. One that `nohup` ignores stays ignored."""
    known = [getattr(signal, name) for name in _STOP_SIGNALS if hasattr(signal, name)]
    fatal = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]

    def stop(received: int, _: object) -> None:
        for number in fatal:
            signal.signal(number, signal.SIG_IGN)  # a second one must not cut the save short
        raise _Terminated(received)

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in fatal:
                stack.callback(signal.signal, number, signal.signal(number, stop))
        yield


@contextlib.contextmanager
def _plain_output() -> Iterator[None]:
    """Print each warning once, as one line, and never fail on what a terminal cannot show."""
    codecs.register_error("lowrank-rl", _in_ascii)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="lowrank-rl")
    say = functools.cache(complain)
    with warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning, append=True)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        yield


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].replace("±", "+/-")
    return text.encode("ascii", "backslashreplace").decode(), error.end
