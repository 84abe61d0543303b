"""One stretch of steps in an env, from a reset or from a snapshot of a state that was seen."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lowrank_rl._types import Bools, Floats
from lowrank_rl.data.store import Transitions
from lowrank_rl.interop import old_api
from lowrank_rl.simulators.routes.route import Route
from lowrank_rl.simulators.runner import EnvRunner, Step
from lowrank_rl.spaces.constraints import Constraints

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
        observation: The state as the env gave it, for a user's own policy; `None` in a snapshot.
        given_mask: The same for the mask.
    """

    state: Any
    step: int = 0
    mask: Bools | None = None
    history: tuple[tuple[Any, Any], ...] = ()
    observation: Any = None
    given_mask: Any = None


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
        adds_up_info: Whether to sum each number in `info` over the steps.
        repeats_noise: Whether two earlier episodes have had its seed; see `store.REPEATS`.
        constraints: Whose signals each step must give.
        may_interleave: Whether it may take turns with other episodes, and needs no snapshots. A
            user's policy may not, as it could keep a memory of its own.
    """

    behaviour: Behaviour
    steps: int
    seed: int
    start: Snapshot | None = None
    variant: int = 0
    limit: int | None = None
    adds_up_info: bool = False
    repeats_noise: bool = False
    constraints: Constraints = field(default_factory=Constraints)
    may_interleave: bool = False


@dataclass
class Trajectory:
    """What a roll-out brought back.

    Attributes:
        rows: The usable steps, each as the fields of `Transitions`.
        signals: Of each of those, if there are constraints.
        paid: All steps taken.
        resets: All resets.
        first: The state that it began in.
        snapshots: Of some of the states on the way.
        over: Whether the episode ended, or was cut by its time limit.
        error: What the env or the behaviour raised, Ctrl-C included.
        route_error: What the route raised, in taking or restoring a snapshot.
        branched: Whether it began at a snapshot, and not with a reset.
        repeats_noise: As in its request.
        info_totals: The sum of each number in `info`, if the request asked for that.
        altered: See `Route.revise`.
        number: Among the store's trajectories, once it is there.
    """

    rows: list[tuple[Any, ...]] = field(default_factory=list)
    signals: list[Floats] = field(default_factory=list)
    paid: int = 0
    resets: int = 0
    first: Any = None
    snapshots: list[Snapshot] = field(default_factory=list)
    over: bool = False
    error: BaseException | None = None
    route_error: BaseException | None = None
    branched: bool = False
    repeats_noise: bool = False
    info_totals: dict[str, float] = field(default_factory=dict)
    altered: set[int] = field(default_factory=set)
    number: int | None = None

    @property
    def total(self) -> float:
        """The undiscounted sum of its rewards."""
        return float(sum(row[2] for row in self.rows))

    @property
    def transitions(self) -> Transitions:
        """The rows as arrays. There must be some."""
        columns: list[Any] = list(zip(*self.rows, strict=True))
        if len({np.shape(each) for each in columns[-1]}) > 1:  # the entities' rewards are uneven
            columns.pop()
        arrays: list[Any] = [None if each[0] is None else np.array(each) for each in columns]
        signals = np.array(self.signals[: len(self.rows)]) if self.signals else None
        return Transitions(*arrays)._replace(signals=signals)


Watch: TypeAlias = Callable[[list[Trajectory]], object]
"""Is shown the trajectories that are under way, after each step."""


def roll_out(
    runner: EnvRunner, route: Route | None, request: RollOutRequest, watch: Watch | None = None
) -> Trajectory:
    """Follow a request, with snapshots by `route` if there is one. It never raises."""
    made = Trajectory(branched=request.start is not None, repeats_noise=request.repeats_noise)
    before = runner.resets
    try:
        with runner.noise.borrowed(np.random.default_rng(request.seed)):
            if (now := _begin(runner, route, request.start, made)) is not None:
                for _ in _steps(runner, route, request, now, made):
                    if watch:
                        watch([made])
    except BaseException as error:
        made.error = old_api.explained(error)
    made.resets = runner.resets - before
    runner.resets = before
    return made


def add_numbers(totals: dict[str, float], info: Any) -> None:
    """Add each number in one step's `info` to its total. A flag counts as 0 or 1."""
    for key, value in info.items() if isinstance(info, dict) else ():
        if isinstance(value, np.ndarray | np.generic) and value.size == 1:
            value = value.item()
        if isinstance(value, Real):
            totals[str(key)] = totals.get(str(key), 0.0) + float(value)


def first_step(runner: EnvRunner) -> TimeStep:
    """Reset the env, and give what the first action may depend on."""
    first = runner.start()
    if fault := runner.fault(first):
        raise ValueError(f"The env's reset gave {fault}.")
    mask = runner.mask(first)
    return TimeStep(first.state, 0, mask, (), first.observation, runner.masks.as_given(mask))


def _begin(
    runner: EnvRunner, route: Route | None, start: Snapshot | None, made: Trajectory
) -> TimeStep | None:
    if start is None or route is None:
        return first_step(runner)
    try:
        route.restore(start.payload)
    except Exception as error:
        made.route_error = error
        return None
    return start.at


def _steps(
    runner: EnvRunner, route: Route | None, request: RollOutRequest, now: TimeStep, made: Trajectory
) -> Iterator[None]:
    """Take the steps and add them to `made`, with a pause after each but the episode's last."""
    seed = request.seed
    rng = np.random.default_rng([seed, request.variant + 1])
    take = route.step if route and request.start else runner.step
    # Episodes take their snapshots at different steps, so that every step gets some.
    phase = 0 if request.start else seed % STRIDE
    made.first = now.state
    runner.noise.reseed(seed + 1)  # a reset or a restore may have set it back
    for taken in range(1, request.steps + 1):
        action = request.behaviour(now, rng)
        result = take(action)
        made.paid += 1
        now = record(runner, request, made, now, action, result)
        if made.over:
            return
        if taken % STRIDE == phase:
            runner.noise.reseed(seed + 1 + taken)
            if route and not made.route_error:
                _take_snapshot(route, now, seed + taken, made)
        yield


def record(
    runner: EnvRunner,
    request: RollOutRequest,
    made: Trajectory,
    now: TimeStep,
    action: Any,
    result: Step,
) -> TimeStep:
    """Check a step that was paid for, add it, and give what the next action may depend on."""
    if fault := runner.fault(result):
        raise ValueError(f"At state {now.state}, action {action} the simulator gave {fault}.")
    if request.constraints:
        made.signals.append(request.constraints.signals_in(result.info))
    noise_id = request.seed // 2 + made.paid if request.variant else 0
    cut = not result.terminated and (result.truncated or now.step + 1 == request.limit)
    made.over = result.terminated or cut
    state = result.state if runner.is_valid(result.state) else now.state
    mask = None if result.terminated else runner.mask(result)
    if now.mask is not None and (mask is None or not mask.any()):
        made.over = made.over or mask is not None  # where no action is allowed, the episode ends
        mask = np.ones_like(now.mask)
    ended = made.over and not cut
    outcome = result.reward, state, ended, cut, 0, now.step, noise_id
    made.rows.append((now.state, action, *outcome, now.mask, mask, _entity_rewards(result)))
    if request.adds_up_info:
        add_numbers(made.info_totals, result.info)
    if made.snapshots:
        made.snapshots[-1].sequel.append((action, Step(result.reward, state, ended)))
    history = ((now.state, action), *now.history[: HISTORY - 1])
    given_mask = runner.masks.as_given(mask)
    return TimeStep(state, now.step + 1, mask, history, result.observation, given_mask)


def _entity_rewards(result: Step) -> Any:
    """Many envs use that key for something else, so only a list of numbers is read."""
    given = result.info.get("rewards") if isinstance(result.info, dict) else None
    if not isinstance(given, list | tuple | np.ndarray):
        return None
    try:
        return np.array(given, np.float32).ravel()
    except (TypeError, ValueError):
        return None


def _take_snapshot(route: Route, now: TimeStep, seed: int, made: Trajectory) -> None:
    seen = now._replace(observation=None, given_mask=None)
    try:
        made.snapshots.append(Snapshot(seen, route.snapshot(now.state), seed))
    except Exception as error:
        made.route_error = error
