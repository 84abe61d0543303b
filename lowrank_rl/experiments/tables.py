"""Results as tidy CSV, and as a table with confidence intervals."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from lowrank_rl import _files

Row: TypeAlias = dict[str, Any]

COLUMNS = (
    *("env", "agent", "seed", "budget", "num_timesteps", "gap", "worst_loss", "mean_return"),
    *("rank", "low_rank", "seconds", "note"),
)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NOT_TEXT = re.compile(
    rf"[\W\d]|(true|false)$|({_MONTHS})[a-z]*[-/ .]*\d[-/ .,\d]*$", re.IGNORECASE
)


def write_csv(path: _files.PathLike, rows: list[Row]) -> None:
    """One line per run. Text that a spreadsheet would run or convert gets a leading apostrophe."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(COLUMNS)
    for row in rows:
        cells = (row[column] for column in COLUMNS)
        writer.writerow(f"'{c}" if isinstance(c, str) and _NOT_TEXT.match(c) else c for c in cells)
    text = buffer.getvalue()
    _files.write_text(path, text if text.isascii() else f"\ufeff{text}")  # the mark tells Excel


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
    lines = [[_cell(text) for text in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)


def _cell(text: str) -> str:
    """Text that stays in its cell."""
    return re.sub(r"(\\*)\|", r"\1\1\\|", " ".join(text.splitlines()))
