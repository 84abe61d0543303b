"""Progress bars that show in terminals and notebooks, and stay out of pipes."""

import sys
from typing import Any

from tqdm.auto import tqdm


def bar(total: int, unit: str, wanted: bool) -> "tqdm[Any]":
    """A bar on standard error, disabled unless it is wanted and someone is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = wanted and watched
    return tqdm(total=total, unit=f" {unit}", unit_scale=total >= 10**4, disable=not shown)
