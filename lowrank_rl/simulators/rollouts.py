"""One stretch of steps in an env, from a reset or from a snapshot of a state that was seen."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lowrank_rl._types import Bools
from lowrank_rl.data.store import Transitions
from lowrank_rl.interop import old_api
from lowrank_rl.simulators.routes.route import Route
from lowrank_rl.simulators.runner import EnvRunner, Step

STRIDE = 5
"""Steps between snapshots."""
HISTORY = 12
"""How many of the last steps a policy may look back on."""


class TimeStep(NamedTuple):
    """What an action may depend on.

    Attributes:
        state: As observed.
        step: How many steps into its episode.
        mask: The allowed actions, if the env says.
        history: The last few (state, action) pairs, the newest first.
    """

    state: Any
    step: int = 0
    mask: Bools | None = None
    history: tuple[tuple[Any, Any], ...] = ()


Behaviour: TypeAlias = Callable[[TimeStep, np.random.Generator], Any]
"""The behaviour policy of one roll-out. It gives an action in the learner's form."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A state to return to.

    Attributes:
        at: What was seen there.
        payload: What its route needs to restore it.
        seed: Of the env's noise in the steps that followed.
        sequel: Those steps, up to the next snapshot, as (action, result), for a replay.
    """

    at: TimeStep
    payload: Any
    seed: int
    sequel: list[tuple[Any, Step]] = field(default_factory=list)


@dataclass(frozen=True)
class RollOutRequest:
    """An order for at most `steps` steps, within one episode.

    Attributes:
        behaviour: Chooses the actions.
        steps: The most to take.
        seed: Of all its randomness.
        start: `None` is a reset.
        variant: Requests with one seed and different variants above 0 have common random numbers:
            they share the env's noise, and not the behaviour's.
        limit: The step at which the episode is cut. A restore may set the env's own count back.
    """

    behaviour: Behaviour
    steps: int
    seed: int
    start: Snapshot | None = None
    variant: int = 0
    limit: int | None = None


@dataclass
class Trajectory:
    """What a roll-out brought back.

    Attributes:
        rows: The usable steps, each as the fields of `Transitions`.
        paid: All steps taken.
        resets: All resets.
        first: The state that it began in.
        snapshots: Of some of the states on the way.
        over: Whether the episode ended, or was cut by its time limit.
        error: What the env or the behaviour raised, Ctrl-C included.
        route_error: What the route raised, in taking or restoring a snapshot.
    """

    rows: list[tuple[Any, ...]] = field(default_factory=list)
    paid: int = 0
    resets: int = 0
    first: Any = None
    snapshots: list[Snapshot] = field(default_factory=list)
    over: bool = False
    error: BaseException | None = None
    route_error: BaseException | None = None

    @property
    def total(self) -> float:
        """The undiscounted sum of its rewards."""
        return float(sum(row[2] for row in self.rows))

    @property
    def transitions(self) -> Transitions:
        """The rows as arrays. There must be some."""
        columns: list[Any] = list(zip(*self.rows, strict=True))
        arrays: list[Any] = [None if each[0] is None else np.array(each) for each in columns]
        return Transitions(*arrays)


def roll_out(runner: EnvRunner, route: Route | None, request: RollOutRequest) -> Trajectory:
    """Follow a request, with snapshots by `route` if there is one. It never raises."""
    made, before = Trajectory(), runner.resets
    try:
        with runner.noise.borrowed(np.random.default_rng(request.seed)):
            if (now := _begin(runner, route, request.start, made)) is not None:
                _drive(runner, route, request, now, made)
    except BaseException as error:
        made.error = old_api.explained(error)
    made.resets, runner.resets = runner.resets - before, before
    return made


def _begin(
    runner: EnvRunner, route: Route | None, start: Snapshot | None, made: Trajectory
) -> TimeStep | None:
    if start is None or route is None:
        first = runner.start()
        if fault := runner.fault(first):
            raise ValueError(f"The env's reset gave {fault}.")
        return TimeStep(first.state, 0, runner.mask(first))
    try:
        route.restore(start.payload)
    except Exception as error:
        made.route_error = error
        return None
    return start.at


def _drive(
    runner: EnvRunner, route: Route | None, request: RollOutRequest, now: TimeStep, made: Trajectory
) -> None:
    seed, rng = request.seed, np.random.default_rng([request.seed, request.variant + 1])
    take = route.step if route and request.start else runner.step
    # Episodes take their snapshots at different steps, so that every step gets some.
    phase, made.first = 0 if request.start else seed % STRIDE, now.state
    runner.noise.reseed(seed + 1)  # a reset or a restore may have set it back
    for taken in range(1, request.steps + 1):
        action = request.behaviour(now, rng)
        result = take(action)
        made.paid += 1
        if fault := runner.fault(result):
            raise ValueError(f"At state {now.state}, action {action} the simulator gave {fault}.")
        cut = not result.terminated and (result.truncated or now.step + 1 == request.limit)
        made.over = result.terminated or cut
        state = result.state if runner.is_valid(result.state) else now.state
        history = ((now.state, action), *now.history[: HISTORY - 1])
        mask = None if result.terminated else runner.mask(result)
        if now.mask is not None and (mask is None or not mask.any()):
            mask, made.over = np.ones_like(now.mask), made.over or mask is not None
        ended, noise_id = made.over and not cut, (seed // 2 + taken) * bool(request.variant)
        outcome = result.reward, state, ended, cut, 0, now.step, noise_id
        made.rows.append((now.state, action, *outcome, now.mask, mask))
        if made.snapshots:
            made.snapshots[-1].sequel.append((action, Step(result.reward, state, ended)))
        if made.over:
            return
        now = TimeStep(state, now.step + 1, mask, history)
        if taken % STRIDE == phase:
            runner.noise.reseed(seed + 1 + taken)
            try:
                if route and not made.route_error:
                    made.snapshots.append(Snapshot(now, route.snapshot(state), seed + taken))
            except Exception as error:
                made.route_error = error
