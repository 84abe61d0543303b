"""Every transition that was paid for."""

import numpy as np

from lowrank_rl._types import Arrays, Floats, Samples
from lowrank_rl.agents.protocol import Task


class TransitionStore:
    """Transitions ordered by pair, 20 bytes each. The end of an episode is the next state S.

    On a grid each also has `positions`: its exact next state, counted in nodes along each axis.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._parts: list[Arrays] = []

    def __len__(self) -> int:
        return sum(len(part["pairs"]) for part in self._parts)

    def keep(self, samples: Samples) -> None:
        """Add a batch, in time proportional to its size."""
        n_states, n_actions = self._task.shape
        part = {
            "pairs": samples.states.astype(np.int64) * n_actions + samples.actions,
            "rewards": samples.rewards,
            "next_states": np.where(samples.terminated, n_states, samples.next_states).astype(
                np.int32
            ),
        }
        if samples.points is not None:
            part["positions"] = samples.points.astype(np.float32)
        self._parts.append(part)

    def arrays(self) -> Arrays:
        """`pairs` (state · A + action), `rewards`, `next_states` and any `positions`, by pair."""
        if not self._parts:
            return {
                "pairs": np.zeros(0, np.int64),
                "rewards": np.zeros(0),
                "next_states": np.zeros(0, np.int32),
            }
        pairs = np.concatenate([part["pairs"] for part in self._parts])
        if len(self._parts) > 1 or (pairs[1:] < pairs[:-1]).any():
            order = np.argsort(pairs, kind="stable")  # it merges the sorted runs in linear time
            del pairs
            names = max(self._parts, key=len)
            self._parts = [
                {
                    name: np.concatenate([self._column(part, name) for part in self._parts])[order]
                    for name in names
                }
            ]
        return self._parts[0]

    def restore(self, arrays: Arrays) -> None:
        """Undo `arrays`."""
        self._parts = [
            {name: arrays[name] for name in ("pairs", "rewards", "next_states")} | arrays
        ]

    def _column(self, part: Arrays, name: str) -> Floats:
        """A transition that came without a position lies on its node."""
        if name in part:
            return part[name]
        nodes = part["next_states"] % self._task.n_states
        return np.column_stack(np.unravel_index(nodes, self._task.states.sides)).astype(np.float32)
