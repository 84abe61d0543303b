"""The protocol of a route into a simulator, and what a route gives back."""

import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from lowrank_rl._types import Bools, Env, Floats, Ints, Sampled
from lowrank_rl.interop import old_api
from lowrank_rl.interop.noise import Noise
from lowrank_rl.simulators import action_masks
from lowrank_rl.simulators.limits import Limits
from lowrank_rl.simulators.runner import EnvRunner, Step

BATCHED_CHUNK = 512
STEPPED_CHUNK = 32


@dataclass(frozen=True)
class Draw:
    """What was paid for, and what failed.

    Attributes:
        rewards: One for each pair from the first on; fewer than were asked for after an error.
        next_states: Indices, not yet checked.
        terminated: Truncation is not termination.
        error: What cut the draw short, Ctrl-C included.
        positions: On a grid, the next states before rounding, (n, axes), counted in nodes.
        resets: Of the env.
        marks: Where the simulator's generators ended; see `Noise.marks`.
    """

    rewards: Floats
    next_states: Ints
    terminated: Bools
    error: BaseException | None = None
    positions: Floats | None = None
    resets: int = 0
    marks: dict[tuple[int, str], float] = field(default_factory=dict)

    @classmethod
    def within(cls, noise: Noise, rng: np.random.Generator, draw: Callable[[], Self]) -> Self:
        """Call `draw` with all the simulator's generators seeded from `rng`."""
        with noise.borrowed(rng):
            return replace(draw(), marks=noise.marks())

    @classmethod
    def at_once(cls, sample: Callable[[], Any], count: int) -> Self:
        """Make one call that should return three vectors of `count` numbers."""
        try:
            return cls(*_vectors(sample(), count))
        except BaseException as error:
            return cls(np.zeros(0), np.zeros(0, np.intp), np.zeros(0, bool), error)

    @classmethod
    def one_by_one(
        cls, sample: Callable[[int, int], tuple[Any, Any, Any]], states: Ints, actions: Ints
    ) -> Self:
        """Make a call for each pair."""
        made: list[Any] = []
        error = until_failure(map(sample, states.tolist(), actions.tolist()), made, states, actions)
        rewards, next_states, terminated = np.array(made, float).reshape(-1, 3).T
        return cls(rewards, next_states, terminated.astype(bool), error)

    def whole(self) -> Sampled:
        """The transitions, or else the error."""
        if self.error is not None:
            raise self.error
        return self.rewards, self.next_states, self.terminated


class Route:
    """One way to put a simulator into a state. To add one, subclass this and list it in `ROUTES`.

    By default a route can return only to states that it took a snapshot of. One that
    `reaches_any_state` needs no more than the state itself, and so can `draw` from any pair.
    States and actions are in the learner's form throughout.

    Attributes:
        name: What warnings call it.
        coupled: Whether a step after `restore` draws its noise just as a real step does.
        smallest_chunk: The fewest pairs worth a call, or a worker.
        runner: Plays real episodes. A route with none has no other `step` to be checked against.
        noise: The simulator's generators, unless it is known to use `rng` alone.
        warnings: What is already known to be amiss.
        shared: The objects of the env that snapshots refer to.
    """

    name = "samples"
    reaches_any_state = False
    coupled = True
    smallest_chunk = STEPPED_CHUNK
    noise: Noise | None = None
    warnings: Sequence[str] = ()
    shared: Sequence[Any] = ()
    runner: EnvRunner

    def __init__(self, runner: EnvRunner) -> None:
        self.runner = runner
        self.noise = runner.noise

    @classmethod
    def of(cls, runner: EnvRunner) -> "Route | None":
        """The route into this env, if it has one of this kind. It may reset, but never steps."""
        return cls(runner)

    def snapshot(self, state: Any) -> Any:
        """What `restore` needs to return the env to where it is now, which is seen as `state`."""
        return state

    def restore(self, snapshot: Any) -> Any:
        """Reset the env and put it there. Returns the `info` that describes the state, if any."""
        raise NotImplementedError

    def fingerprints(self) -> Sequence[object]:
        """Fingerprint each piece of bulky data that snapshots leave out as constant."""
        return ()

    def revise(self, altered: set[int]) -> bool:
        """From now on, include in snapshots any such data that has changed. Tell if any has.

        Args:
            altered: The places of those pieces that have changed in a worker's copy of the env.
        """
        return False

    def step(self, action: Any) -> Step:
        """Take a step after `restore`."""
        return self.play(action)

    def draw(self, states: Ints, actions: Ints, rng: np.random.Generator) -> Draw:
        """One transition per numbered pair, with all noise from `rng`. It never raises."""

        def transition(state: int, action: int) -> tuple[float, int, bool]:
            self.place(state)
            step = self.step(action)
            return float(step.reward), step.state, step.terminated

        return Draw.within(
            self.runner.noise, rng, lambda: Draw.one_by_one(transition, states, actions)
        )

    def place(self, state: Any) -> Any:
        """`restore`, with fresh noise for the step that follows."""
        info = self.restore(state)
        self.runner.noise.refresh()
        return info

    # The rest serves the test for hidden state, which compares real episodes with `draw`'s steps.

    def start(self) -> Any:
        """Begin a real episode and return its state, or `None` if that cannot be done."""
        return self.runner.start().state if self.runner.resets_plainly else None

    def play(self, action: Any) -> Step:
        """Take a real step."""
        return self.runner.step(action)

    def state_at(self, index: int) -> Any:
        """The state that has this index."""
        return index

    def goes_on_from(self, state: Any, limits: Limits) -> bool:
        """Whether an episode that has not ended may take a step from `state`."""
        return bool(state >= 0 and state not in limits.terminal)

    def offset(self, first: Any, second: Any) -> Floats:
        """`first − second` along each axis, and 0 where that is only rounding."""
        return np.array([first - second], float)

    def review(self, episodes: list[list[Step]], limits: Limits) -> list[str]:
        """What else real episodes show to be amiss: a mask in `info` that samples would ignore."""
        for step in (step for episode in episodes for step in episode if not step.terminated):
            told = self.runner.masks.in_info(step.info)
            if told is not None and self.goes_on_from(step.state, limits):
                used = np.ones_like(told) if limits.mask is None else limits.mask[step.state]
                if (used & ~told).any():
                    return [action_masks.unread(self.runner.env)]
        return []


class UnreachableError(ValueError):
    """The env cannot be put into a state of one's choosing."""


class Routed:
    """An env of this package, which brings its own route."""

    _route: Route


def own_route(env: Env) -> Route | None:
    """The route that the unwrapped env brings, if it is one of ours."""
    inner = env.unwrapped
    return inner._route if isinstance(inner, Routed) else None


def until_failure(
    results: Iterable[Any], made: list[Any], states: Ints, actions: Ints
) -> BaseException | None:
    """Fill `made` with a result per pair. An error is returned, with a note of where it arose."""
    try:
        made.extend(results)
    except BaseException as raised:
        error = old_api.explained(raised)
        frame = traceback.extract_tb(raised.__traceback__)[-1]
        if len(made) < len(states):
            pair = f"state {states[len(made)]}, action {actions[len(made)]}"
            error.add_note(f"While sampling {pair}, at {frame.filename}:{frame.lineno}.")
        return error
    if len(made) < len(states):  # `extend` took it for the end of the results
        return RuntimeError("The simulator raised StopIteration; give it more data to draw on.")
    return None


def _vectors(result: Any, count: int) -> Sampled:
    try:
        rewards, next_states, terminated = (np.asarray(part) for part in result)
        shapes = rewards.shape, next_states.shape, terminated.shape
        if shapes[:2] == ((count,), (count,)) and shapes[2] in ((count,), ()):
            ended = np.broadcast_to(terminated.astype(bool), count)
            if next_states.dtype.kind in "OUS":  # anything may stand for the state after the end
                next_states = np.where(ended, -1, next_states.astype(object))
            if next_states.dtype.kind not in "iu":
                next_states = next_states.astype(float)
            return rewards.astype(float, copy=False), next_states, ended
        found = f"arrays of shapes {shapes}"
    except (TypeError, ValueError):
        found = f"a {type(result).__name__} that is not three arrays of numbers"
    raise ValueError(
        f"For {count} pairs the simulator returned {found}; "
        "return (rewards, next_states, terminated), each with one entry per pair."
    )
