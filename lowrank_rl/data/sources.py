"""Read and check what `tell` is given. Nothing here changes the agent."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowrank_rl import _warnings
from lowrank_rl._types import Bools, Floats
from lowrank_rl.data import (
    episodes,
    fleet_logs,
    headings,
    logging_faults,
    logs,
    ordering,
    overlap,
    reading,
    requests,
)
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.headings import Named, Wanted
from lowrank_rl.data.ledger import Ledger, digest_of
from lowrank_rl.data.naming import Naming
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.data.store import ANSWERS, LOGS, Transitions, TransitionStore
from lowrank_rl.spaces.problem import Spaces

ROLES = (
    *("state", "action", "reward", "cost", "next_state"),
    *("terminated", "truncated", "episode", "step", "id", "entity", "propensity"),
)
_NEEDS = ("state", "id"), ("action", "id"), ("reward", "cost")
_SIDES = "state", "action"


def sheet_of(
    source: Any,
    columns: Any,
    is_one_decision: bool,
    signals: Sequence[str],
    usual: Named | None = None,
) -> Sheet:
    """Read a log, or the results of requests. Only one decision a row has use for propensities."""
    roles = ROLES if is_one_decision else ROLES[:-1]
    named = headings.checked(columns, roles)
    if signals:
        named["signal"] = list(signals)
    return reading.read(
        source, Wanted(roles, _NEEDS, named, usual or {}, True, not is_one_decision)
    )


def with_room_for(naming: Naming, spaces: Spaces) -> Spaces:
    """The same spaces, unless the actions have more labels than values."""
    codec = spaces.actions
    counts = [len(labels) for labels in naming.texts.get("action", [])]
    if not counts or (codec.low + counts - 1 <= codec.high).all() or not any(counts):
        return spaces
    return replace(spaces, actions=codec.within(codec.low, codec.low + counts - 1))


@dataclass(frozen=True)
class Told:
    """What is new, and what the ledger will be once it has been kept.

    Attributes:
        steps: The transitions; for a finite space, with indices.
        asked: Which of them the agent had asked for.
        repeats: How many were left out, as they had been told before.
        ledger: The new one.
    """

    steps: Transitions
    asked: Bools
    repeats: int
    ledger: Ledger


@dataclass(frozen=True)
class Reader:
    """For one agent's spaces, mask, ledger and store.

    With `is_one_decision`, a row needs no next state. With `takes_blanks`, a state may have blanks.
    With `takes_new_actions`, a new label may widen the space of the actions. Each transition must
    give the `signals` that constraints limit.
    """

    spaces: Spaces
    mask: Bools | None
    ledger: Ledger
    store: TransitionStore
    is_one_decision: bool
    takes_blanks: bool
    takes_new_actions: bool
    signals: tuple[str, ...] = ()

    @property
    def states(self) -> SpaceColumns:
        """How the user writes them."""
        labels = self.spaces.labels[0]
        naming = self.ledger.naming
        return SpaceColumns(self.spaces.states, "state", labels, naming, self.takes_blanks)

    @property
    def actions(self) -> SpaceColumns:
        """How the user writes them."""
        labels = self.spaces.labels[1]
        naming = self.ledger.naming
        codec = self.spaces.actions
        return SpaceColumns(codec, "action", labels, naming, grows=self.takes_new_actions)

    @property
    def sides(self) -> tuple[SpaceColumns, SpaceColumns]:
        """The states, and the actions."""
        return self.states, self.actions

    @property
    def _for_simulators(self) -> "Reader":
        """In what a simulator has given, NaN is a fault and no blank."""
        return replace(self, takes_blanks=self.takes_blanks and self.is_one_decision)

    def _named(self, naming: Naming) -> "Reader":
        spaces = with_room_for(naming, self.spaces)
        return replace(self, spaces=spaces, ledger=replace(self.ledger, naming=naming))

    def read(self, source: Any, rest: tuple[Any, ...], columns: Any, elements: bool | None) -> Told:
        """See `LoRaPI.tell`."""
        reader = self._named(replace(self.ledger.naming, elements=bool(elements)))
        reader = self if elements is None else reader
        if any(each is not None for each in rest):
            if columns is not None:
                raise TypeError("columns names the columns of a table; with arrays, leave it out.")
            told = reader._matched(reader._for_simulators._from_arrays(source, *rest))
        elif hasattr(source, "iterate_episodes") or (
            logs.is_dataset_id(source) and not os.path.exists(source)
        ):
            dataset = logs.dataset(source) if isinstance(source, str) else source
            steps = logs.of_dataset(dataset, self.states, self.actions)
            steps = self._with_signals(steps, logs.info_of(dataset, self.signals))
            return self._once(self._for_simulators._checked(steps, _in_arrays))
        elif isinstance(source, Sheet) or reading.is_table(source):
            told = reader._from_table(source, columns, elements is None)
        else:
            raise TypeError(
                f"tell got a {type(source).__name__} alone; pass states, actions, rewards and "
                "next_states, or else a file's path, a data frame or a Minari dataset."
            )
        if elements is None and not (told.asked.any() or told.ledger.naming.elements):
            for side, values in zip(
                self._named(told.ledger.naming).sides, told.steps[:2], strict=True
            ):
                side.warn_if_shifted(values)
        return told

    def states_sheet(self, table: Any) -> Sheet:
        """Read a table of states by the headings that were told. No row is passed over."""
        usual = self.ledger.naming.columns.get("state") or self.states.keys
        named = {"state": usual} if usual else {}
        return reading.read(table, Wanted(["state"], [["state"]], named, warns=False))

    def observations(self, table: Any) -> Floats:
        """The states in such a table, in the learner's form."""
        states = self.states
        sheet = table if isinstance(table, Sheet) else self.states_sheet(table)
        found = states.from_sheet(sheet, "state")
        wrong, fix = states.invalid(found)
        if wrong.any():
            raise sheet.error(wrong.argmax(), f"the state is not valid; {fix}")
        return found.astype(np.intp) if self.spaces.numbered else found

    def _from_arrays(
        self, states: Any, actions: Any, rewards: Any, reached: Any, ended: Any, info: Any
    ) -> Transitions:
        if self.is_one_decision and reached is None:
            reached = states
            ended = np.ones(np.size(rewards))
        for name, given in (("actions", actions), ("rewards", rewards), ("next_states", reached)):
            if given is None:
                raise TypeError(
                    f"tell lacks {name}; pass states, actions, rewards and next_states."
                )
        try:
            rewards = np.ravel(np.asarray(rewards, float))
            flags = np.ravel(np.asarray(np.zeros(len(rewards)) if ended is None else ended, float))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"rewards and terminated must be numbers ({error}); convert them."
            ) from None
        if ended is None and _are_flags(reached, states):
            raise ValueError(
                "next_states holds only flags, as in d3rlpy's order of arguments. Pass the states "
                "that were reached, and then the flags as terminated; or pass a table with the "
                "columns state, action, reward and terminated, which needs no next states."
            )
        states, reached = map(self.states.from_array, ("states", "next_states"), (states, reached))
        actions = self.actions.from_array("actions", actions)
        lengths = [len(each) for each in (states, actions, rewards, reached, flags)]
        if len(set(lengths)) > 1:
            raise ValueError(
                f"The arrays have lengths {lengths}; pass one entry per transition in each."
            )
        if (odd := ~np.isin(flags, (0, 1))).any():
            raise ValueError(
                f"Transition {odd.argmax()}: terminated is {flags[odd.argmax()]}; pass a flag."
            )
        steps = Transitions(states, actions, rewards, reached, flags > 0)
        steps = self._checked(self._with_signals(steps, info), _in_arrays)
        return episodes.standing_alone(steps) if self.is_one_decision else episodes.chained(steps)

    def _with_signals(self, steps: Transitions, info: Any) -> Transitions:
        """`info` holds an array for each signal."""
        columns = []
        for name in self.signals:
            try:
                column = np.asarray(info[name], float).reshape(len(steps.rewards))
            except (LookupError, TypeError, ValueError):
                column = np.array(np.nan)
            if not np.isfinite(column).all():
                raise ValueError(
                    f"constraints names {name!r}, but info lacks a finite number of that name for "
                    f"each transition; pass info={{{name!r}: array}}."
                )
            columns.append(column)
        return steps._replace(signals=np.column_stack(columns)) if columns else steps

    def _from_table(self, source: Any, columns: Any, may_infer: bool) -> Told:
        naming = self.ledger.naming
        sides = self.sides
        keys = {side.role: side.keys for side in sides if side.keys}
        sheet = source
        if not isinstance(source, Sheet):
            sheet = sheet_of(
                source, columns, self.is_one_decision, self.signals, keys | naming.columns
            )
        shown = {role: sheet.headings(role) for role in ROLES if sheet.keys(role)}
        keyed = any(headings.are_alike(side.keys, shown.get(side.role, [])) for side in sides)
        own = {k: x for k, x in shown.items() if k in (columns or ()) or (keyed and k in keys)}
        own |= {"cost": shown["cost"]} if "cost" in shown else {}
        own |= {role: shown[role] for role in _SIDES if "entity" in shown and role in shown}
        texts = {side.role: side.texts_with(sheet) for side in sides}
        if "entity" in sheet.columns:
            texts["entity"] = [fleet_logs.labels_in(sheet, naming)]
        elif naming.entities:
            texts["entity"] = [naming.entities]
        elements = naming.elements or (keyed and may_infer)
        ordered = [i for i, key in enumerate(sheet.keys("state")) if sheet.ordered_levels(key)]
        ordered = sorted({*naming.ordered_states, *ordered})
        reader = self._named(Naming(naming.columns | own, texts, elements, ordered))
        if "id" in sheet.columns and self.ledger.asked and reader._answers_requests(sheet):
            return reader._for_simulators._from_results(sheet)
        for role in (each for each in _SIDES if not sheet.keys(each)):
            raise ValueError(
                f"{sheet.name} has ids and no {role}s, but this agent has asked for nothing; "
                "use the agent's file that ask saved."
            )
        read = logs.of_decisions if self.is_one_decision else logs.of_sheet
        if "entity" in sheet.columns:
            codecs = self.spaces.states, self.spaces.actions
            steps, sheet = fleet_logs.of_sheet(
                sheet, texts["entity"][0], *codecs, self.is_one_decision
            )
        else:
            steps, sheet = read(sheet, reader.states, reader.actions)
            steps = steps._replace(signals=logs.signals_in(sheet))
        steps = steps._replace(times=ordering.dates(sheet), places=ordering.places(sheet))
        if "done" in sheet.columns and self.spaces.numbered:
            _warn_of_limits(steps, sheet)
        steps = reader._checked(steps, sheet.error)
        if logging_faults.has_late_rewards(steps):
            _warnings.warn(
                f"{sheet.name}: every episode starts with a reward of 0, and each reward goes "
                "with the action in the row above; if rewards are written one row late, move them "
                "up by one row and tell that to a new agent"
            )
        return reader._once(steps)

    def _answers_requests(self, sheet: Sheet) -> bool:
        """Whether a table's ids are those of requests, and not a log's own numbers for its rows."""
        if not all(sheet.keys(role) for role in _SIDES):
            return True
        try:
            ids = sheet.numbers("id")
            states, actions = (side.from_sheet(sheet, side.role) for side in self.sides)
        except ValueError:  # results may leave those cells blank, and a log may have text for ids
            return not sheet.holds_text("id")
        if requests.are_answers(ids, states, actions, self.ledger, self.store.of(ANSWERS)):
            return True
        if np.isin(ids, self.ledger.ids).all():
            _warnings.warn(
                f"{sheet.name} has the ids of open requests but other states or actions, so it is "
                "read as a log and those requests stay open; if it holds their results, tell it "
                "with the states and actions as they were asked for, or without them"
            )
        return False

    def _from_results(self, sheet: Sheet) -> Told:
        """Rows with no outcome yet, and those whose ids were told before, are passed over."""
        ledger = self.ledger
        outcome = "cost" if "cost" in sheet.columns else "reward"
        reached = sheet.keys("next_state") or [outcome]
        if reached == [outcome] and not self.is_one_decision:
            raise ValueError(
                f"{sheet.name} has ids, but no column next_state; add the state that each request "
                "led to, or for logs rename the column id."
            )
        sheet = sheet.rows(~(sheet.empty(outcome) & sheet.empty(reached[0])))
        ids = sheet.numbers("id")
        known = (ids >= 1) & (ids <= ledger.asked) & (ids == np.floor(ids))
        fix = f"this agent has asked for 1 to {ledger.asked}; for logs, rename the column"
        sheet.refuse(~known, "id", fix)
        again = np.ones(len(ids), bool)
        again[np.unique(ids, return_index=True)[1]] = False
        sheet.refuse(again, "id", "an earlier row has it too; keep one")
        fresh = np.isin(ids, ledger.ids)
        sheet = sheet.rows(fresh)
        places = np.searchsorted(ledger.ids, ids[fresh])
        if not len(sheet):
            return Told(Transitions(*np.zeros((5, 0))), fresh[:0], len(ids), ledger)
        asked = ledger.states[places], ledger.actions[places]
        pairs = [
            side.from_sheet(sheet, side.role) if sheet.keys(side.role) else own
            for side, own in zip(self.sides, asked, strict=True)
        ]
        if self.spaces.numbered:  # with vectors, a simulator may get only near what was asked
            fix = "it was asked with another state or action; use the agent that asked"
            sheet.refuse((pairs[0] != asked[0]) | (pairs[1] != asked[1]), "id", fix)
        steps = self._checked(logs.with_outcomes(sheet, self.states, *pairs), sheet.error)
        steps = steps._replace(signals=logs.signals_in(sheet))
        closed = replace(ledger.closing(np.isin(ledger.ids, ids)), told=ledger.told + len(sheet))
        return Told(steps, fresh[fresh], len(ids) - len(sheet), closed)

    def _matched(self, steps: Transitions) -> Told:
        answered, asked = self.ledger.matched(steps.states, steps.actions)
        ledger = replace(self.ledger.closing(answered), told=self.ledger.told + len(steps.rewards))
        return Told(steps, asked, 0, ledger)

    def _once(self, steps: Transitions) -> Told:
        digest = digest_of(list(steps[:5]))
        if self.ledger.has_seen(digest):
            return Told(steps.select(slice(0)), np.zeros(0, bool), len(steps.rewards), self.ledger)
        repeated = overlap.told_before(steps, self.store.of(LOGS))
        told = self._matched(steps.select(~repeated) if repeated.any() else steps)
        ledger = replace(told.ledger, digests=np.vstack([self.ledger.digests, digest]))
        return replace(told, repeats=int(repeated.sum()), ledger=ledger)

    def _checked(self, steps: Transitions, error: Callable[[int, str], ValueError]) -> Transitions:
        """What stands for the next state at the end of an episode does not matter."""
        states, actions, rewards, reached, ended = steps[:5]
        lost = ended & replace(self.states, takes_blanks=False).invalid(reached)[0]
        reached = np.where(lost.reshape(-1, *[1] * (states.ndim - 1)), states, reached)
        for name, values, (wrong, fix), side in (
            ("state", states, self.states.invalid(states), self.states),
            ("action", actions, self.actions.invalid(actions), self.actions),
            ("reward", rewards, (~np.isfinite(rewards), "use a finite number"), None),
            ("next state", reached, self.states.invalid(reached), self.states),
        ):
            if wrong.any():
                value = values[row := int(wrong.argmax())] + (side.offset if side else 0)
                shown = ", ".join(f"{each:.10g}" for each in np.ravel(value))
                raise error(row, f"the {name} ({shown}) is not valid; {fix}")
        if states.ndim == 1:
            states, actions, reached = (each.astype(np.intp) for each in (states, actions, reached))
            ended = ended | np.isin(reached, self.spaces.terminal)
        if self.mask is not None and not (allowed := self.mask[states, actions]).all():
            row = int(allowed.argmin())
            state = self.states.shown(states[row])
            action = self.actions.shown(actions[row])
            raise error(row, f"action {action} is forbidden in state {state}; leave the row out")
        return Transitions(states, actions, rewards.astype(float), reached, ended, *steps[5:])


def _in_arrays(row: int, problem: str) -> ValueError:
    return ValueError(f"Transition {row}: {problem}.")


def _are_flags(reached: Any, states: Any) -> bool:
    """Whether what stands for the next states holds 0 and 1 alone, unlike most of the states."""
    try:
        reached = np.asarray(reached)
        states = np.asarray(states)
        flags = np.isin(reached, (0, 1))
        others = ~np.isin(states, (0, 1))
    except (TypeError, ValueError):
        return False
    if not (flags.all() and reached.size == len(np.atleast_1d(reached)) and reached.size > 1):
        return False
    if reached.dtype == bool:
        return bool(states.dtype != bool)
    unlike = reached.shape != states.shape or reached.dtype.kind != states.dtype.kind
    return bool(others.mean() > 0.5 and reached.size >= 10 and (unlike or np.ptp(reached) > 0))


def _warn_of_limits(steps: Transitions, sheet: Sheet) -> None:
    """A table cannot tell the time, so it would take a time limit for a random end."""
    lengths: Floats = steps.known("steps")[steps.terminated] + 1
    at_limit = np.count_nonzero(lengths == (limit := steps.known("steps").max() + 1))
    if limit > 3 and at_limit >= max(5, len(lengths) / 2) and "truncated" not in sheet.columns:
        _warnings.warn(
            f"{sheet.name}: {sheet.heading('done')} ends {at_limit:,} episodes at step "
            f"{limit:,}, which looks like a time limit and is taken as a true end; mark time "
            "limits in a column named truncated"
        )
