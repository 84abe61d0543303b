"""A problem's two spaces, with all else that is known of its states and actions."""

from dataclasses import dataclass, replace
from typing import Any, Self

import gymnasium as gym

from lowrank_rl import _checks
from lowrank_rl._types import Arrays, Env, Floats
from lowrank_rl.interop import wrappers
from lowrank_rl.numerics.coordinates import Coordinates
from lowrank_rl.spaces import limits
from lowrank_rl.spaces.codec import Codec

_FEATURES = "state_features", "action_features"


@dataclass(frozen=True)
class Spaces:
    """Both are numbered, or else both are vectors.

    Attributes:
        states: Their codec.
        actions: Theirs.
        coordinates: If they are numbered, where the states lie, and where the actions do.
        layout: For a grid, what tells it from another with as many nodes; plain JSON.
        labels: For a labelled model, the text of each state, and of each action if they share any.
        terminal: The states that are declared to end an episode.
        costs: Whether the user's own figures are costs, which are minus the env's rewards.
        action_features: Where the states are not numbered, a row for each of finitely many actions.
    """

    states: Codec
    actions: Codec
    coordinates: tuple[Coordinates, ...] = ()
    layout: Any = None
    labels: tuple[Any, Any] = None, None
    terminal: tuple[int, ...] = ()
    costs: bool = False
    action_features: Floats | None = None

    @classmethod
    def bare(
        cls, observations: gym.Space[Any], actions: gym.Space[Any], bounds: Any = None
    ) -> Self:
        """From two Gymnasium spaces alone. They are numbered if they can be."""
        if not limits.can_number(observations, actions):
            return cls(*limits.vectors(observations, actions, bounds))
        codecs = limits.numbered(observations, "observation"), limits.numbered(actions, "action")
        return cls(*codecs, tuple(Coordinates(each.sides) for each in codecs))

    @classmethod
    def of(cls, env: Env, bounds: Any = None) -> Self:
        """An env's, with what our own envs and wrappers under it know."""
        bare = cls.bare(env.observation_space, env.action_space, bounds)
        layers = [*wrappers.layers(env), env.unwrapped]
        owner = next((x for x in layers if isinstance(x, HasSpaces)), None)
        if owner is None or not (bare.numbered and spaces_of(owner).numbered):
            return bare
        own = spaces_of(owner)
        outside = layers[: layers.index(owner)]

        def source(side: int, renumbering: type) -> Spaces:
            changed = any(isinstance(layer, renumbering) for layer in outside)
            return bare if changed or own.shape[side] != bare.shape[side] else own

        states = source(0, gym.ObservationWrapper)
        actions = source(1, gym.ActionWrapper)
        return replace(
            bare,
            coordinates=(states.coordinates[0], actions.coordinates[1]),
            layout=own.layout,
            labels=(states.labels[0], actions.labels[1]),
            terminal=states.terminal,
            costs=own.costs and not any(isinstance(x, gym.RewardWrapper) for x in outside),
        )

    def having(self, *features: Any) -> Self:
        """With these features of the states and of the actions, where they are not `None`."""
        if not self.numbered and features[1] is not None:
            if self.actions.count > _checks.MAX_SIDE:
                raise ValueError(
                    f"action_features need actions that can be listed, and those of "
                    f"{self.actions} cannot; leave them out."
                )
            return replace(
                self, action_features=_checks.features("action", features[1], self.actions.count)
            )
        coordinates = (
            old if given is None else replace(old, features=_checks.features(name, given, old.size))
            for name, given, old in zip(
                ("state", "action"), features, self.coordinates, strict=False
            )
        )
        return replace(self, coordinates=tuple(coordinates))

    @property
    def numbered(self) -> bool:
        """Whether learners see indices, and not vectors."""
        return self.states.numbered

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return self.states.count, self.actions.count

    def check(self, env: Env) -> None:
        """Raise unless `env` has these spaces, which are an agent's."""
        given = self.of(env)
        for ours, theirs in ((self.states, given.states), (self.actions, given.actions)):
            same = str(ours) == str(theirs)
            if not same or (ours is self.actions and not theirs.holds(ours)):
                first, second = (
                    f"{x}{f' from {x.low} to {x.high}' * same}" for x in (ours, theirs)
                )
                raise ValueError(
                    f"The agent's {ours.name} space is {first} but {wrappers.name_of(env)} has "
                    f"{second}; pass the env that it was trained on."
                )
        for name, old, new in zip(("state", "action"), self.labels, given.labels, strict=True):
            if old and new and old != new:
                index = next(i for i, label in enumerate(old) if label != new[i])
                raise ValueError(
                    f"The agent's {name} {index} is {old[index]!r}, but this table's is "
                    f"{new[index]!r}. Labels are numbered as they first appear; put the rows back "
                    "in the order that it learned on."
                )
        if self.layout and given.layout and given.layout != self.layout:
            raise ValueError(
                f"The agent learned on another grid, with counts and bounds {self.layout}, "
                f"not {given.layout}; pass the grid that it was trained on."
            )

    def saved(self) -> tuple[dict[str, Any], Arrays]:
        """Their part of a file's header, and of its arrays."""
        header = {f"{each.name}_space": each.description for each in (self.states, self.actions)}
        axes = [[each.sides, each.periodic] for each in self.coordinates]
        plain = {name: getattr(self, name) for name in ("numbered", "labels", "terminal", "costs")}
        features = zip(_FEATURES, (each.features for each in self.coordinates), strict=False)
        arrays = {name: table for name, table in features if table is not None}
        arrays |= {} if self.action_features is None else {_FEATURES[1]: self.action_features}
        return header | plain | {"grid": self.layout, "axes": axes}, arrays

    @classmethod
    def restored(cls, header: dict[str, Any], arrays: Arrays, env: Env | None) -> Self:
        """Undo `saved`. Version 1 kept no axes: the env has them, or else a grid's counts do."""
        states, actions = (
            Codec(header[f"{name}_space"], name, header["numbered"])
            for name in ("observation", "action")
        )
        if not header["numbered"]:
            return cls(states, actions, action_features=arrays.get(_FEATURES[1]))
        sides = header["grid"][0] if header["grid"] else states.sides
        axes = header["axes"] or [[sides, ()], [actions.sides, ()]]
        coordinates = tuple(
            Coordinates(tuple(sides), tuple(periodic), arrays.get(name))
            for name, (sides, periodic) in zip(_FEATURES, axes, strict=True)
        )
        if (
            env
            and not header["axes"]
            and (own := cls.of(env)).shape == (states.count, actions.count)
        ):
            coordinates = own.coordinates
        known = tuple(header["labels"]), tuple(header["terminal"]), header["costs"]
        return cls(states, actions, coordinates, header["grid"], *known)


class HasSpaces:
    """An agent, or an env or wrapper of this package."""

    _spaces: Spaces


def spaces_of(owner: HasSpaces) -> Spaces:
    """The spaces of an agent, or of an env of this package."""
    return owner._spaces


def is_finite(env: Env) -> bool:
    """Whether the env's states and its actions can both be numbered."""
    return limits.can_number(env.observation_space, env.action_space)


def require_finite(env: Env) -> None:
    """Raise unless `is_finite`, and say which space is not."""
    limits.numbered(env.observation_space, "observation")
    limits.numbered(env.action_space, "action")
