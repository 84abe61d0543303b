"""The transitions in a table, or in a Minari dataset, with their episodes."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._types import Bools, Floats
from lowrank_rl.data import episodes, headings, logging_faults, ordering, times
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.data.store import Transitions

_ENDS = "terminated", "done", "truncated"
_MINARI_ID = re.compile(r"([\w-]+/)*[\w-]+-v\d+")


def of_sheet(
    sheet: Sheet, states: SpaceColumns, actions: SpaceColumns
) -> tuple[Transitions, Sheet]:
    """The transitions, which are not checked yet, and the row that each came from."""
    if not sheet.keys("next_state"):
        return _of_successive_rows(sheet, states, actions)
    try:
        rows, begins, _ = ordering.order(sheet)
    except ValueError:  # every row has its next state, so the order is of little account
        rows = np.arange(len(sheet))
        begins = np.zeros(len(sheet), bool)
    sheet = sheet.rows(rows)
    pairs = states.from_sheet(sheet, "state"), actions.from_sheet(sheet, "action")
    steps = with_outcomes(sheet, states, *pairs)
    is_step = _is_real_step(steps, sheet, states)
    if not is_step.all():
        begins = np.diff(np.cumsum(begins)[is_step], prepend=0) > 0
        steps = steps.select(is_step)
        sheet = sheet.rows(is_step)
    steps = episodes.chained(steps, begins if sheet.keys("episode") and begins.any() else None)
    heading = sheet.headings("next_state")[0]
    ordered = sheet.keys("episode") + sheet.keys("step")
    guessed = headings.is_vague(heading) and "next_state" not in sheet.named
    if guessed and ordered and steps.episodes is None and not begins.all():
        _warnings.warn(
            f"{sheet.name}: {heading!r} is read as the next state, but the next row seldom starts "
            "there; if it is something else, pass columns={'next_state': None}"
        )
    return steps, sheet


def _is_real_step(steps: Transitions, sheet: Sheet, states: SpaceColumns) -> Bools:
    """Flag the rows to keep, and warn if any only stand for a reset."""
    reached = steps.next_states.copy()
    with contextlib.suppress(ValueError):  # anything may stand for the state after an end
        reached[steps.terminated] = states.from_sheet(sheet.rows(steps.terminated), "next_state")
    is_reset = logging_faults.reset_rows(steps._replace(next_states=reached))
    if is_reset.any():
        _warnings.warn(
            f"{sheet.name} has {np.count_nonzero(is_reset):,} rows in which a vector env only "
            "reset itself after the end of an episode, and they are passed over"
        )
    return ~is_reset


def of_decisions(
    sheet: Sheet, states: SpaceColumns, actions: SpaceColumns
) -> tuple[Transitions, Sheet]:
    """The same for one decision a row. A row with neither an action nor a reward is passed over."""
    payoff = "cost" if "cost" in sheet.columns else "reward"
    sheet = sheet.rows(~(sheet.empty(sheet.keys("action")[0]) & sheet.empty(payoff)))
    if not len(sheet):
        raise ValueError(f"{sheet.name} has no row with an action; fill in what was decided.")
    _warn_of_unread_dates(sheet)
    pairs = states.from_sheet(sheet, "state"), actions.from_sheet(sheet, "action")
    steps = episodes.standing_alone(final(*pairs, sheet.payoffs()[0]))
    if "propensity" not in sheet.columns:
        return steps, sheet
    chances = sheet.numbers("propensity")
    fix = "give the chance of the action that was taken, above 0 and at most 1"
    sheet.refuse((chances <= 0) | (chances > 1), "propensity", fix)
    return steps._replace(propensities=chances), sheet


def _warn_of_unread_dates(sheet: Sheet) -> None:
    """They may be those of the decisions, or of anything else, such as the customers' births."""
    if sheet.keys("step") or "step" in sheet.named:
        return
    dated = [x.name for x in sheet.others if any(map(times.looks_like_time, x.iloc[:10].tolist()))]
    if dated:
        _warnings.warn(
            f"{sheet.name}: {dated[0]!r} holds dates, but is not read. If they tell when each "
            f"decision was made, pass columns={{'step': {dated[0]!r}}} so that drift can be found; "
            "if not, pass columns={'step': None}"
        )


def signals_in(sheet: Sheet) -> Floats | None:
    """Read the columns that constraints limit, if there are any. Each holds numbers or flags."""
    columns = []
    for key in sheet.keys("signal"):
        try:
            column = sheet.flags(key).astype(float)
        except ValueError:
            column = sheet.numbers(key)
        sheet.refuse(sheet.empty(key) | ~np.isfinite(column), key, "give a finite number, or 0")
        columns.append(column)
    return np.column_stack(columns) if columns else None


def final(states: Floats, actions: Floats, rewards: Floats) -> Transitions:
    """Transitions after which nothing follows."""
    return Transitions(states, actions, rewards, states, np.ones(len(rewards), bool))


def with_outcomes(sheet: Sheet, columns: SpaceColumns, states: Any, actions: Any) -> Transitions:
    """These pairs, with the rewards, next states and ends of their rows."""
    if not sheet.keys("next_state"):
        return final(states, actions, sheet.payoffs()[0])
    ended, cut = episodes.ends(sheet)
    first = sheet.keys("next_state")[0]
    fix = "fill it in, or mark the end of an episode in a column named terminated"
    rewards = sheet.payoffs()[0]
    is_missing = np.all([sheet.empty(key) for key in sheet.keys("next_state")], axis=0)
    sheet.refuse(is_missing & ~ended, first, fix)
    reached = columns.from_sheet(sheet, "next_state", ended)
    return Transitions(states, actions, rewards, reached, ended, cut)


def _of_successive_rows(
    sheet: Sheet, states: SpaceColumns, actions: SpaceColumns
) -> tuple[Transitions, Sheet]:
    """An episode's last row gives a next state alone, unless its action ended the episode."""
    if not any(map(sheet.keys, ("episode", "step", *_ENDS))):
        raise ValueError(
            f"{sheet.name} has no column next_state, and nothing that tells its episodes; name the "
            "next state, the episode or the step as in columns={'step': 'week'}. If each row "
            "is a decision of its own, use gamma=0."
        )
    rows, begins, gaps = ordering.order(sheet)
    ended, cut = episodes.ends(sheet := sheet.rows(rows))
    blank = sheet.empty(sheet.keys("action")[0])  # such a row shows what the one above led to
    begins |= np.append(True, (ended | cut)[:-1]) & ~blank
    if not sheet.keys("episode") and not sheet.keys("step"):
        begins[2:] |= blank[1:-1] & (ended | cut)[:-2]
    last = np.append((begins | gaps)[1:], True)
    ended = ended | (np.append((ended & blank)[1:], False) & ~last)
    kept = ~last | (ended & ~blank)
    if not kept.any():
        raise ValueError(
            f"{sheet.name} has no episode of two rows, so no row has a next state; check the "
            "columns of the episode and the step, or add one named next_state."
        )
    seen = states.from_sheet(sheet, "state")
    later = seen[np.arange(len(seen)) + ~last]
    closes = np.append((~kept & np.append(begins[1:], True))[1:], False)
    sheet = sheet.rows(kept)
    outcomes = sheet.payoffs()[0], later[kept], ended[kept], ((cut | closes) & ~ended)[kept]
    steps = Transitions(seen[kept], actions.from_sheet(sheet, "action"), *outcomes)
    starts = np.diff(np.cumsum(begins)[kept], prepend=0) > 0
    breaks = np.diff(np.cumsum(gaps)[kept], prepend=0) > 0
    steps = episodes.numbered(steps, starts, breaks)
    if not (sheet.keys("step") or "step" in sheet.named) and ordering.looks_shuffled(steps):
        _warnings.warn(
            f"{sheet.name} has no column step, so each row's next state is taken from the row "
            "below, but the rows look shuffled; name the step with columns=, or pass "
            "columns={'step': None} if they are in order"
        )
    return steps, sheet


def is_dataset_id(source: Any) -> bool:
    """Whether it is written as Minari names its datasets."""
    return isinstance(source, str) and bool(_MINARI_ID.fullmatch(source))


def dataset(name: str) -> Any:
    """A Minari dataset that is on this machine. Nothing is downloaded."""
    try:
        import minari
    except ImportError:
        raise ImportError(
            f"There is no file {name}, and reading it as a Minari dataset needs Minari; "
            "pip install 'lowrank-rl[minari]'."
        ) from None
    try:
        return minari.load_dataset(name)
    except FileNotFoundError:
        raise FileNotFoundError(
            f"There is no file {name}, and no local Minari dataset of that id; check the path, or "
            f"run: minari download {name}"
        ) from None


def info_of(source: Any, names: Sequence[str]) -> dict[str, Floats]:
    """Gather those entries of `info` that each step of a Minari dataset has."""
    played = [each for each in source.iterate_episodes() if len(each.rewards)] if names else []
    return {
        # An episode's first entry comes from its reset.
        name: np.concatenate([np.ravel(each.infos[name])[-len(each.rewards) :] for each in played])
        for name in names
        if all(name in (each.infos or ()) for each in played)
    }


def of_dataset(source: Any, states: SpaceColumns, actions: SpaceColumns) -> Transitions:
    """The transitions of a Minari dataset, which are not checked yet."""
    parts: list[tuple[Floats, ...]] = []
    for number, episode in enumerate(source.iterate_episodes()):
        if count := len(episode.rewards):
            seen = states.from_elements(episode.observations)
            taken = episode.actions
            if len(seen) != count + 1:
                raise ValueError(
                    f"Episode {getattr(episode, 'id', number)} of the dataset has {count} rewards "
                    f"and {len(seen)} observations; add the last observation, or leave it out."
                )
            ended = np.ravel(episode.terminations).astype(bool)
            places = np.arange(count)
            flags = ended, (places == count - 1) & ~ended, np.full(count, len(parts)), places
            rewards = np.ravel(episode.rewards)
            parts.append((seen[:-1], actions.from_elements(taken), rewards, seen[1:], *flags))
    if not parts:
        raise ValueError("The dataset has no steps; pass one that has.")
    return Transitions(*map(np.concatenate, zip(*parts, strict=True)))
