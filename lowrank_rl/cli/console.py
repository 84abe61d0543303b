"""What the commands say beside their results."""

import sys


def complain(message: str) -> None:
    """One line on standard error."""
    print(f"lowrank-rl: {' '.join(message.split())}", file=sys.stderr)
