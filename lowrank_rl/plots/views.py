"""An agent's actions and values along one or two of the problem's own axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lowrank_rl import _checks
from lowrank_rl._types import Floats, Ints
from lowrank_rl.agents.agent import Agent, learner_of, policy_of, reader_of
from lowrank_rl.grids.discretize import Discretize
from lowrank_rl.grids.route import GridRoute
from lowrank_rl.learners.vectors.learner import VectorLearner
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.policies.policy import Policy
from lowrank_rl.representation.observed import Observed
from lowrank_rl.representation.states import StateMap
from lowrank_rl.simulators.routes.route import own_route
from lowrank_rl.spaces.problem import spaces_of

_TICKS = 101


class Axis(NamedTuple):
    """Its name, the places to draw along it, and the one that a slice is taken at."""

    name: str
    ticks: Floats
    middle: int


@dataclass(frozen=True)
class View:
    """`actions` has an array for each of their axes. Each is indexed as `values` is, by `ticks`."""

    names: list[str]
    ticks: list[Floats]
    title: str
    actions: dict[str, Floats]
    values: Floats


Read = Callable[[list[Ints], Ints], tuple[dict[str, Floats], Floats]]
"""From a tick on each axis, and a period, to the actions and the value there."""


def of(
    agent: Agent, drawn: Sequence[int] | None, period: int | None, grid: Discretize | None
) -> View:
    """See `plots.policy`."""
    if not isinstance(agent, Agent):
        raise TypeError(f"agent is a {type(agent).__name__}; pass an agent, such as LoRaPI(env).")
    if isinstance(learner := learner_of(agent), VectorLearner) and grid is None:
        axes, read = _of_vectors(
            learner, policy_of(agent), [x.names for x in reader_of(agent).sides]
        )
    else:
        axes, read = _of_table(agent, grid)
    shown = (
        list(range(len(axes)))[:2]
        if drawn is None
        else _checks.indices("axes", drawn, len(axes)).ravel().tolist()
    )
    if len(shown) not in (1, 2) or len(set(shown)) < len(shown):
        raise ValueError(f"axes={drawn} is not valid; pass one or two of 0 to {len(axes) - 1}.")
    last = agent.periods or 1
    first = _checks.whole("period", period or 0, least=0, most=last - 1)
    axes.append(Axis("period", np.arange(last), first))
    shown += [len(axes) - 1] if len(shown) == 1 and last > 1 and period is None else []
    mesh = np.meshgrid(*(np.arange(len(axes[each].ticks)) for each in shown), indexing="ij")
    *places, periods = (
        mesh[shown.index(index)].ravel() if index in shown else np.full(mesh[0].size, axis.middle)
        for index, axis in enumerate(axes)
    )
    actions, values = read(places, periods)
    fixed = [axis for index, axis in enumerate(axes) if index not in shown and len(axis.ticks) > 1]
    return View(
        [axes[each].name for each in shown],
        [axes[each].ticks for each in shown],
        ", ".join(f"{axis.name} = {axis.ticks[axis.middle]:.3g}" for axis in fixed),
        {name: each.reshape(mesh[0].shape) for name, each in actions.items()},
        values.reshape(mesh[0].shape),
    )


def _named(name: str, columns: Sequence[Any]) -> dict[str, Any]:
    return {
        f"{name} {axis}" if len(columns) > 1 else name: each for axis, each in enumerate(columns)
    }


def _of_table(agent: Agent, grid: Discretize | None) -> tuple[list[Axis], Read]:
    policy = np.atleast_2d(agent.policy)
    values = np.atleast_2d(agent.values)
    spaces = spaces_of(agent)
    route = None if grid is None else own_route(grid)
    states, actions = spaces.coordinates
    ticks: list[Floats] = [np.arange(side) for side in states.sides]
    if spaces.layout:
        ticks = _nodes(spaces.layout, states.periodic)
    if grid is not None:
        if not isinstance(route, GridRoute):
            raise TypeError(
                f"grid is a {type(grid).__name__}; pass the Discretize that it learned on."
            )
        spaces.check(grid)

    def read(places: list[Ints], periods: Ints) -> tuple[dict[str, Floats], Floats]:
        cells = periods, np.ravel_multi_index(places, states.sides)
        chosen: Any = np.unravel_index(policy[cells], actions.sides)
        if isinstance(route, GridRoute):
            chosen = route.actions.reshape(actions.size, -1)[policy[cells]].T
        return _named("action", chosen), values[cells]

    return [Axis(name, each, len(each) // 2) for name, each in _named("state", ticks).items()], read


def _nodes(layout: Any, periodic: Any) -> list[Floats]:
    counts, low, high, *_ = layout
    ends = enumerate(zip(low, high, counts, strict=True))
    return [np.linspace(*each, endpoint=axis not in periodic) for axis, each in ends]


def _of_vectors(
    learner: VectorLearner, policy: Policy, names: list[list[str]]
) -> tuple[list[Axis], Read]:
    """Over the range that was seen. A cosine and its sine are drawn as their angle."""
    spaces = learner.task.spaces
    labels = names[0]
    if not len(seen := learner.store.all().states):
        raise ValueError(
            "The agent has seen no state yet, so there is no range to draw; learn first."
        )
    some = seen[:: -(-len(seen) // 2000)]
    critic = policy if isinstance(policy, ActorCritic) else learner.policy
    state_map = critic.state_map if isinstance(critic, ActorCritic) else StateMap.plain(len(labels))
    circles = state_map.encoding.sources[state_map.circles]
    alone = np.setdiff1d(np.arange(len(labels)), circles)
    groups = sorted([[axis] for axis in alone.tolist()] + circles.T.tolist())
    is_whole = spaces.states.whole | np.isin(np.arange(len(labels)), learner.store.category_axes)
    axes = []
    for group in groups:
        places = (
            some[:, group[0]]
            if len(group) == 1
            else np.arctan2(some[:, group[1]], some[:, group[0]])
        )
        ticks = np.linspace(places.min(), places.max(), _TICKS)
        ticks = np.unique(np.rint(ticks) if is_whole[group[0]] else ticks)
        name = (
            labels[group[0]] if len(group) == 1 else f"angle of {labels[group[0]]} and {group[1]}"
        )
        axes.append(Axis(name, ticks, int(np.abs(ticks - np.median(places)).argmin())))

    def read(places: list[Ints], periods: Ints) -> tuple[dict[str, Floats], Floats]:
        states = np.empty((len(periods), len(labels)))
        for group, axis, index in zip(groups, axes, places, strict=False):
            at = axis.ticks[index]
            states[:, group] = np.column_stack(
                [at] if len(group) == 1 else [np.cos(at), np.sin(at)]
            )
        observed = Observed.first(states, max(policy.lags, critic.lags), spaces.actions)._replace(
            steps=periods
        )
        values = (
            critic.values(observed) if isinstance(critic, ActorCritic) else np.zeros(len(states))
        )
        return dict(zip(names[1], policy.act(observed).T, strict=True)), values

    return axes, read
