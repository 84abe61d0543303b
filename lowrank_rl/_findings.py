"""What a fit or the evaluator has to say of a problem."""

from typing import NamedTuple


class Finding(NamedTuple):
    """A fault, or a fact worth knowing, that the samples show.

    Attributes:
        name: Of its kind. Each kind warns once.
        text: Its cause and its fix.
        spoils: Whether it spoils the result, and so warns; `None` if the verdict must tell.
    """

    name: str
    text: str
    spoils: bool | None
