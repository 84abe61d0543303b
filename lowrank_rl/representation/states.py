"""The state that the model and the policy work with: the observation, its angles and its past."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Floats, Ints
from lowrank_rl.data.store import Transitions
from lowrank_rl.representation.actions import Actions
from lowrank_rl.representation.encoding import Encoding
from lowrank_rl.representation.observed import Observed, idle
from lowrank_rl.spaces.codec import Codec


@dataclass(frozen=True, eq=False)
class StateMap:
    """A state is the core, then how it differs from some past cores, then some past actions.

    The core is the encoded observation, with each cosine and its sine as one angle.

    Attributes:
        encoding: Of categories and blanks.
        circles: The axes of each cosine and its sine, (2, any). Their angles end the core.
        periods: For each axis of the core, what it wraps round at, or 0.
        starts: Where the range of each such axis begins.
        memory: How many past observations the state holds, and how many past actions.
    """

    encoding: Encoding
    circles: Ints
    periods: Floats
    starts: Floats
    memory: Ints

    @classmethod
    def plain(cls, width: int) -> Self:
        """The observation as it is."""
        no_angles = np.zeros((2, 0), int), np.zeros(width), np.zeros(width)
        return cls(Encoding.plain(width), *no_angles, np.zeros(2, int))

    @classmethod
    def found(cls, codec: Codec, encoding: Encoding, states: Floats, later: Floats) -> Self:
        """With the angles that these steps show, and no memory."""
        states = states[:, encoding.numbers]
        later = later[:, encoding.numbers]
        is_whole = codec.whole[encoding.numbers]
        some = states[:: -(-len(states) // 200)]
        circles = list[tuple[int, int]]()
        varied = [i for i, x in enumerate(some.T) if len(set(x)) > 4 and np.abs(x).max() < 1.0001]
        for pair in itertools.combinations(varied, 2):
            unused = not {*pair} & {axis for each in circles for axis in each}
            if unused and np.allclose(np.hypot(*some.T[[*pair]]), 1, atol=1e-4):
                circles.append(pair)
        others = np.setdiff1d(np.arange(len(is_whole)), circles)
        wraps = [_wrapping(states[:, axis], later[:, axis], is_whole[axis]) for axis in others]
        wraps += [(0.0, 0.0)] * (len(encoding.sources) - len(is_whole))
        periods, starts = np.transpose(wraps + [(2 * np.pi, -np.pi)] * len(circles))
        pairs = np.array(circles, int).reshape(-1, 2).T
        return cls(encoding, pairs, periods, starts, np.zeros(2, int))

    @property
    def lags(self) -> int:
        """How many steps back it looks."""
        return int(self.memory.max())

    @cached_property
    def angles(self) -> Ints:
        """The axes of the core that wrap round."""
        return np.flatnonzero(self.periods)

    @cached_property
    def plain_axes(self) -> Ints:
        """The axes of the encoded observation that the core starts with."""
        return np.setdiff1d(np.arange(len(self.periods) + self.circles.shape[1]), self.circles)

    @cached_property
    def sources(self) -> Ints:
        """The axis of the observation that each axis of the core comes from."""
        return np.asarray(self.encoding.sources[np.append(self.plain_axes, self.circles[0])])

    def width(self, actions: Actions) -> int:
        """Of a state."""
        acted = len(actions.amounts) + sum(each.inputs.shape[1] for each in actions.choices)
        return int(len(self.periods) * (1 + self.memory[0]) + acted * self.memory[1])

    def core(self, observations: Floats) -> Floats:
        """(..., core)."""
        observations = self.encoding(observations)
        if not self.circles.size:
            return observations
        cosines, sines = (observations[..., axes] + 0.0 for axes in self.circles)  # −0 becomes 0
        angles = np.arctan2(sines, cosines)
        return np.concatenate([observations[..., self.plain_axes], angles], axis=-1)

    def observations(self, states: Floats) -> Floats:
        """Give the observation that each of a batch of states stands for."""
        encoded = np.empty((len(states), len(self.encoding.sources)))
        plain, angles = np.hsplit(states[:, : len(self.periods)], [len(self.plain_axes)])
        encoded[:, self.plain_axes] = plain
        encoded[:, self.circles[0]] = np.cos(angles)
        encoded[:, self.circles[1]] = np.sin(angles)
        return self.encoding.decoded(encoded)

    def difference(self, later: Floats, earlier: Floats) -> Floats:
        """Of two cores, the short way round."""
        change = later - earlier
        if len(self.angles):
            periods = self.periods[self.angles]
            change[..., self.angles] -= periods * np.rint(change[..., self.angles] / periods)
        return np.asarray(change)

    def states(self, observed: Observed, actions: Actions) -> Floats:
        """(n, any)."""
        core = self.core(observed.states)
        n, width = observed.states.shape
        if not self.lags:
            return core
        if observed.past is None:
            return np.pad(core, ((0, 0), (0, self.width(actions) - len(self.periods))))
        past = observed.past[:, : self.memory[0], :width]
        taken = observed.past[:, : self.memory[1], width:]
        changes = self.difference(core[:, None], self.core(past)).reshape(n, -1)
        return np.hstack(
            [core, changes, actions.inputs(taken.reshape(-1, actions.codec.width)).reshape(n, -1)]
        )

    def moved(self, states: Floats, change: Floats) -> Floats:
        """The next cores."""
        core = states[:, : len(self.periods)] + change
        for axis in self.angles:
            turns = np.floor((core[:, axis] - self.starts[axis]) / self.periods[axis])
            core[:, axis] -= turns * self.periods[axis]
        return np.asarray(core)

    def advanced(self, states: Floats, change: Floats, inputs: Floats) -> Floats:
        """The next states, after a change of the core under an action with these inputs."""
        width = len(self.periods)
        observations, actions = self.memory
        core = self.moved(states, change)
        if not self.lags:
            return core
        edge = width * (1 + observations)
        parts = [core]
        if observations:
            parts += [change, states[:, width : edge - width] + np.tile(change, observations - 1)]
        parts += [inputs, states[:, edge : -inputs.shape[1]]] if actions else []
        return np.hstack(parts)

    def features(self, states: Floats, with_angles: bool = True) -> Floats:
        """The states, with the cosine and sine of each angle: after it, or else in its place."""
        if not len(angles := self.angles):
            return states
        rows = states.T
        turns = (rows[angles] * (2 * np.pi / self.periods[angles, None])).astype(np.float32)
        kept = rows if with_angles else np.delete(rows, angles, axis=0)
        return np.vstack([kept, np.cos(turns), np.sin(turns)]).T

    def without_angles(self) -> Self:
        """The same encoding and memory, with each cosine and sine left as a number."""
        plain = self.plain(len(self.encoding.sources))
        return replace(plain, encoding=self.encoding, memory=self.memory)

    def next_states(self, states: Floats, next_observations: Floats, inputs: Floats) -> Floats:
        """The states that follow, where these observations came after actions with these inputs."""
        change = self.difference(self.core(next_observations), states[:, : len(self.periods)])
        return self.advanced(states, change, inputs)

    def arrays(self) -> Arrays:
        """What a file keeps."""
        own = {name: getattr(self, name) for name in ("circles", "periods", "starts", "memory")}
        return own | _files.prefixed("encoding", self.encoding.arrays())

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Undo `arrays`."""
        encoding = Encoding.from_arrays(_files.section("encoding", arrays))
        return cls(encoding, *(arrays[x] for x in ("circles", "periods", "starts", "memory")))


def _wrapping(values: Floats, later: Floats, whole: bool) -> tuple[float, float]:
    """The period and start of an axis whose steps are small, but for jumps across its range."""
    both = np.append(values, later)
    sizes = np.abs(later - values)
    low = both.min()
    high = both.max()
    span = high - low + whole
    jumps = sizes > span / 2
    if not 3 <= np.count_nonzero(jumps) < len(jumps) / 2 or len(np.unique(both)) < 6:
        return 0.0, 0.0
    # Taken the other way round, a jump must look like any other step.
    short = np.mean(span - sizes[jumps])
    usual_step = sizes[~jumps].mean()
    if not 0.2 * usual_step < short < min(span / 6, 3 * usual_step):
        return 0.0, 0.0
    usual = [each for each in (2 * np.pi, 360.0) if 0 <= each - span < 0.05 * each]
    period = usual[0] if usual else span
    return period, (low + high - period) / 2


def histories(steps: Transitions, lags: int, actions: Codec) -> tuple[Observed, Ints]:
    """What could be seen before each transition, and for how many steps back that is known."""
    episodes = steps.known("episodes")
    periods = steps.known("steps")
    n = len(steps.rewards)
    begins = np.append(True, (episodes[1:] != episodes[:-1]) | (episodes[1:] < 0))
    first = np.maximum.accumulate(np.arange(n) * begins)
    rows = np.arange(n)[:, None] - np.arange(1, lags + 1)
    taken = np.where(
        (rows < first[:, None])[..., None], idle(actions), steps.actions[np.maximum(rows, 0)]
    )
    past = np.concatenate([steps.states[np.maximum(rows, first[:, None])], taken], axis=2)
    depth = np.where(periods[first] == 0, n, np.arange(n) - first)
    return Observed(steps.states, periods, steps.masks, past if lags else None), depth
