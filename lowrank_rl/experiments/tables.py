"""Results as tidy CSV, and as a table with confidence intervals."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from lowrank_rl import _files
from lowrank_rl.data import text

Row: TypeAlias = dict[str, Any]

COLUMNS = (
    *("env", "agent", "seed", "budget", "num_timesteps", "gap", "worst_loss", "mean_return"),
    *("rank", "low_rank", "seconds", "note"),
)


def write_csv(path: _files.PathLike, rows: list[Row]) -> None:
    """One line per run."""
    text.write_csv(path, COLUMNS, ([row[column] for column in COLUMNS] for row in rows))


def grouped(rows: Iterable[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    """Rows that agree on `keys`, in order of first appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def interval(values: Any) -> str:
    """The mean, ± the half-width of Student's 95% interval if there are two values or more."""
    if len(values) < 2:
        return f"{values[0]:.4g}" if len(values) else ""
    error = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.4g} ± {special.stdtrit(len(values) - 1, 0.975) * error:.2g}"


def summary(rows: list[Row]) -> str:
    """A Markdown table of each figure's mean over seeds, with its 95% confidence interval."""
    figures = ("gap", "worst_loss", "mean_return", "seconds")
    shown = [name for name in figures if any(row[name] is not None for row in rows)]
    lines = [["env", "agent", "budget", "seeds", *shown]]
    for (env, agent, budget), group in grouped(rows, "env", "agent", "budget").items():
        done = [row for row in group if row["num_timesteps"] is not None]
        cells = [interval([row[name] for row in done if row[name] is not None]) for name in shown]
        lines.append([env, agent, f"{budget:,}", str(len(done)), *cells])
    return markdown(lines)


def markdown(lines: list[list[str]]) -> str:
    """A table whose first line is its header, aligned so that it also reads as plain text."""
    lines = [[_cell(each) for each in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def _cell(content: str) -> str:
    """Text that stays in its cell."""
    return re.sub(r"(\\*)\|", r"\1\1\\|", " ".join(content.splitlines()))
