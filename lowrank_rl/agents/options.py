"""Write an agent's options as JSON and read them back. Files hold names and numbers, never code."""

import dataclasses
from typing import Any

import numpy as np

from lowrank_rl import _checks, estimation
from lowrank_rl.estimation import Estimate, Estimator
from lowrank_rl.paper.epochs import PaperConstants

_PLAIN_ESTIMATORS: dict[str, Any] = {
    name: getattr(estimation, name)
    for name in (
        "LME",
        "UniformAnchors",
        "FixedAnchors",
        "TruncatedSVD",
        "NuclearNorm",
        "TwoPhase",
        "FullMatrix",
    )
}


def encode(options: dict[str, Any]) -> dict[str, Any]:
    """Options as JSON values."""
    return {name: _encoded(value) for name, value in options.items()}


def _encoded(value: Any) -> Any:
    if isinstance(value, PaperConstants):
        return dataclasses.asdict(value)
    if isinstance(value, Estimator):
        if type(value) in _PLAIN_ESTIMATORS.values():
            return {"name": type(value).__name__, **encode(vars(value))}
        return {"external": value.name if isinstance(value, _Absent) else type(value).__name__}
    return value.item() if isinstance(value, np.generic) else value


def decode(options: dict[str, Any]) -> dict[str, Any]:
    """Undo `encode`; TOML files spell these options the same way."""
    options = dict(options)
    if isinstance(table := options.get("literal"), dict):
        options["literal"] = _checks.call(PaperConstants, table, "literal")
    if isinstance(table := options.get("estimator"), str):
        table = {"name": table}
    if isinstance(table, dict) and "external" in table:
        options["estimator"] = _Absent(table["external"])
    elif isinstance(table, dict):
        arguments = dict(table)
        name = _checks.one_of("estimator name", arguments.pop("name", None), _PLAIN_ESTIMATORS)
        options["estimator"] = _checks.call(_PLAIN_ESTIMATORS[name], arguments, name)
    return options


@dataclasses.dataclass(frozen=True)
class _Absent(Estimator):
    """Stands in for an estimator that a file could not hold. The agent can still predict."""

    name: str

    def estimate(self, *arguments: Any, **named: Any) -> Estimate:
        raise self._error()

    def least_budget(self, shape: tuple[int, int]) -> int:
        raise self._error()

    def _error(self) -> ValueError:
        return ValueError(
            f"This agent used the estimator {self.name}, which files do not hold; "
            "pass it again with load(path, env, estimator=...)."
        )
