"""What the commands say beside their results."""

import re
import shlex
import sys

_COLUMNS = re.compile(r"columns=\{'(\w+)': (None|'[^']*'|\[.*?'\])\}")
_FLAGS = {"columns=": "--columns", "elements=True": "--elements", "elements=False": "--no-elements"}


def complain(message: str) -> None:
    """One line on standard error."""
    print(f"lowrank-rl: {_with_flags(' '.join(message.split()))}", file=sys.stderr)


def _with_flags(message: str) -> str:
    """Where a fix names an argument in Python, name its flag."""

    def flag(found: re.Match[str]) -> str:
        names = ",".join(re.findall(r"'([^']*)'", found[2]))
        return f"--columns {found[1]}={names and shlex.quote(names)}"

    message = _COLUMNS.sub(flag, message)
    for argument, its in _FLAGS.items():
        message = re.sub(rf"(?<![\w-]){argument}(?![\w{{])", its, message)
    return message
