"""Read and check what `tell` is given. Nothing here changes the agent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lowrank_rl._types import Bools, Floats, Ints
from lowrank_rl.data import reading
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.data.ledger import Ledger, digest_of
from lowrank_rl.data.sheet import Sheet
from lowrank_rl.data.store import Transitions

_NEXT = "next_state", "next_state_0", "next_state_1"
_NEEDS = (
    ("state", "state_0", "state_1", "id"),
    ("action", "action_0", "action_1", "id"),
    ("reward", "cost"),
    _NEXT,
)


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
    """For one agent's spaces, mask, ledger and terminal states."""

    states: SpaceColumns
    actions: SpaceColumns
    mask: Bools | None
    ledger: Ledger
    terminal: tuple[int, ...] = ()

    def read(self, source: Any, *rest: Any) -> Told:
        """See `LoRaPI.tell`."""
        if any(each is not None for each in rest):
            return self._matched(self._from_arrays(source, *rest))
        if hasattr(source, "iterate_episodes"):
            return self._once(self._from_episodes(source))
        if not reading.is_table(source):
            raise TypeError(
                f"tell got a {type(source).__name__} alone; pass states, actions, rewards and "
                "next_states, or else a CSV path, a data frame or a Minari dataset."
            )
        sheet = reading.read(source, _NEEDS)
        if "id" in sheet.columns and self.ledger.asked:
            return self._from_results(sheet)
        return self._once(self._from_sheet(sheet, *self._pairs(sheet, required=True)))

    def _from_arrays(
        self, states: Any, actions: Any, rewards: Any, reached: Any, ended: Any
    ) -> Transitions:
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
        states, reached = map(self.states.from_array, ("states", "next_states"), (states, reached))
        actions = self.actions.from_array("actions", actions)
        if (
            len(set(lengths := [len(each) for each in (states, actions, rewards, reached, flags)]))
            > 1
        ):
            raise ValueError(
                f"The arrays have lengths {lengths}; pass one entry per transition in each."
            )
        if (odd := ~np.isin(flags, (0, 1))).any():
            raise ValueError(
                f"Transition {odd.argmax()}: terminated is {flags[odd.argmax()]}; pass a flag."
            )
        return self._checked([states, actions, rewards, reached, flags > 0], None, _in_arrays)

    def _from_episodes(self, dataset: Any) -> Transitions:
        parts = []
        for episode in dataset.iterate_episodes():
            if len(episode.rewards):
                seen = self.states.from_elements(episode.observations)
                actions = self.actions.from_elements(episode.actions)
                rewards = np.ravel(episode.rewards)
                ended = np.ravel(episode.terminations).astype(bool)
                parts.append((seen[:-1], actions, rewards, seen[1:], ended, np.arange(len(ended))))
        if not parts:
            raise ValueError("The dataset has no steps; pass one that has.")
        *columns, periods = map(np.concatenate, zip(*parts, strict=True))
        return self._checked(columns, periods, _in_arrays)

    def _pairs(self, sheet: Sheet, required: bool) -> list[Any]:
        found = []
        for name, side in (("state", self.states), ("action", self.actions)):
            given = any(key.startswith(name) for key in sheet.columns)
            if required and not given:
                raise ValueError(
                    f"{sheet.name} has ids and no {name}s, but this agent has asked for nothing; "
                    "use the agent's file that ask saved."
                )
            found.append(
                side.from_sheet(sheet, name, np.zeros(len(sheet), bool)) if given else None
            )
        return found

    def _from_sheet(self, sheet: Sheet, states: Floats, actions: Floats) -> Transitions:
        ended, paid = sheet.flags("terminated"), sheet.payoffs()[0]
        reached = next(key for key in _NEXT if key in sheet.columns)
        fix = "fill it in, or mark the end of an episode in a column named terminated"
        sheet.refuse(sheet.empty(reached) & ~ended, reached, fix)
        columns = [states, actions, paid, self.states.from_sheet(sheet, "next_state", ended), ended]
        return self._checked(columns, None, sheet.error)

    def _from_results(self, sheet: Sheet) -> Told:
        """Rows with no outcome yet, and those whose ids were told before, are passed over."""
        ledger = self.ledger
        outcome = next(key for key in ("reward", "cost") if key in sheet.columns)
        reached = next(key for key in _NEXT if key in sheet.columns)
        sheet = sheet.rows(~(sheet.empty(outcome) & sheet.empty(reached)))
        ids = sheet.numbers("id")
        known = (ids >= 1) & (ids <= ledger.asked) & (ids == np.floor(ids))
        sheet.refuse(
            ~known,
            "id",
            f"this agent has asked for 1 to {ledger.asked}; for logs, rename the column",
        )
        again = np.ones(len(ids), bool)
        again[np.unique(ids, return_index=True)[1]] = False
        sheet.refuse(again, "id", "an earlier row has it too; keep one")
        fresh = np.isin(ids, ledger.ids)
        sheet, places = sheet.rows(fresh), np.searchsorted(ledger.ids, ids[fresh])
        if not len(sheet):
            return Told(Transitions(*np.zeros((5, 0))), fresh[:0], len(ids), ledger)
        asked = ledger.states[places], ledger.actions[places]
        pairs = [
            own if told is None else told
            for own, told in zip(asked, self._pairs(sheet, False), strict=True)
        ]
        if asked[0].ndim == 1:  # with no grid, a simulator may get only near what was asked
            other = (pairs[0] != asked[0]) | (pairs[1] != asked[1])
            sheet.refuse(
                other, "id", "it was asked with another state or action; use the agent that asked"
            )
        steps, closed = self._from_sheet(sheet, *pairs), ledger.closing(np.isin(ledger.ids, ids))
        return Told(
            steps,
            fresh[fresh],
            len(ids) - len(sheet),
            replace(closed, told=ledger.told + len(sheet)),
        )

    def _matched(self, steps: Transitions) -> Told:
        answered, asked = self.ledger.matched(steps.states, steps.actions)
        ledger = replace(self.ledger.closing(answered), told=self.ledger.told + len(steps.rewards))
        return Told(steps, asked, 0, ledger)

    def _once(self, steps: Transitions) -> Told:
        digest = digest_of(list(steps[:5]))
        if self.ledger.has_seen(digest):
            return Told(steps.select(slice(0)), np.zeros(0, bool), len(steps.rewards), self.ledger)
        told = self._matched(steps)
        return replace(
            told, ledger=replace(told.ledger, digests=np.vstack([self.ledger.digests, digest]))
        )

    def _checked(
        self, columns: list[Any], periods: Ints | None, error: Callable[[int, str], ValueError]
    ) -> Transitions:
        """What stands for the next state at the end of an episode does not matter."""
        states, actions, rewards, reached, ended = columns
        lost = ended & self.states.invalid(reached)[0]
        reached = np.where(lost.reshape(-1, *[1] * (states.ndim - 1)), states, reached)
        for name, values, (wrong, fix) in (
            ("state", states, self.states.invalid(states)),
            ("action", actions, self.actions.invalid(actions)),
            ("reward", rewards, (~np.isfinite(rewards), "use a finite number")),
            ("next state", reached, self.states.invalid(reached)),
        ):
            if wrong.any():
                shown = ", ".join(f"{each:.10g}" for each in np.ravel(values[wrong.argmax()]))
                raise error(int(wrong.argmax()), f"the {name} ({shown}) is not valid; {fix}")
        if states.ndim == 1:
            states, actions, reached = (each.astype(np.intp) for each in (states, actions, reached))
            ended = ended | np.isin(reached, self.terminal)
        if self.mask is not None and not (allowed := self.mask[states, actions]).all():
            row = int(allowed.argmin())
            state, action = self.states.shown(states[row]), self.actions.shown(actions[row])
            raise error(row, f"action {action} is forbidden in state {state}; leave the row out")
        episodes = None if periods is None else np.cumsum(periods == 0) - 1
        return Transitions(
            states, actions, rewards.astype(float), reached, ended, None, episodes, periods
        )


def _in_arrays(row: int, problem: str) -> ValueError:
    return ValueError(f"Transition {row}: {problem}.")
