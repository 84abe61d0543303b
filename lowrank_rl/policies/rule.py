"""A user's rule with named parameters, which an agent can tune."""

import copy
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np

from lowrank_rl._types import Floats

MOST_PARAMETERS = 64
_WIDE_RATIO = 100  # of positive bounds, from which a parameter is searched by its logarithm
_CONTEXT = "state", "episode_start", "deterministic", "action_masks"


class Parameter(NamedTuple):
    """Its bounds belong to it. A search sees it as a place from 0 to 1."""

    low: float
    high: float
    is_whole: bool

    @property
    def is_logarithmic(self) -> bool:
        """Whether its bounds span orders of magnitude."""
        return self.low > 0 and self.high >= _WIDE_RATIO * self.low

    @property
    def _ends(self) -> Floats:
        """Those of the searched scale, on which each whole value has an equal share."""
        margin = 0.5 if self.is_whole else 0
        ends = np.array([self.low - margin, self.high + margin])
        return np.log(ends) if self.is_logarithmic else ends

    def values_at(self, places: Floats) -> Floats:
        """Give the nearest values that it can take."""
        values = np.interp(places, (0, 1), self._ends)
        values = np.exp(values) if self.is_logarithmic else values
        return np.asarray(
            np.clip(np.rint(values) if self.is_whole else values, self.low, self.high)
        )

    def places_of(self, values: Floats) -> Floats:
        """Undo `values_at`."""
        return np.asarray(
            np.interp(np.log(values) if self.is_logarithmic else values, self._ends, (0, 1))
        )


class Rule:
    """The rule that you use today, with the numbers in it that may be changed.

    Pass it as `LoRaPI(env, baseline=rule)`, and read the result from `agent.tuned_rule`.

    Args:
        function: Takes one observation, and each parameter as a keyword whose default is today's
            value. With an argument `state` too, it returns the action and its next state. It may
            also be an object whose `predict` is such a function, or a class whose constructor takes
            the parameters and whose instances are callable or have `predict`.
        **bounds: `(low, high)` for each parameter to tune. Whole bounds make a whole parameter,
            unless its default has a fraction.
    """

    def __init__(self, function: Any, /, **bounds: tuple[float, float]) -> None:
        if not callable(_acting(function)):
            raise TypeError(
                f"Rule got {function!r:.60}; pass a function such as rule(observation, level=25)."
            )
        if not 0 < len(bounds) <= MOST_PARAMETERS:
            raise ValueError(
                f"Rule got {len(bounds)} bounds; give 1 to {MOST_PARAMETERS}, as in "
                "Rule(function, level=(10, 40)). A rule with none can be a baseline as it is."
            )
        arguments = _arguments(function if inspect.isclass(function) else _acting(function))
        defaults = {name: _default(name, arguments) for name in bounds}
        self._function = function
        self._space = {name: _parameter(name, x, defaults[name]) for name, x in bounds.items()}
        self._values = _typed(self._space, list(defaults.values()))

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter."""
        return dict(self._values)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """Return `(action, state)` for one observation. Pass the state back within an episode."""
        is_first = state is None or (episode_start is not None and bool(np.any(episode_start)))
        episode = RuleEpisode(self) if is_first else state
        action = episode.act(observation, action_masks)
        return action, episode if episode.has_memory else None

    def __repr__(self) -> str:
        return f"Rule({in_words(self._values)})"


class RuleEpisode:
    """A rule as it plays one episode. An object may hold a state, so each episode has its own."""

    def __init__(self, rule: Rule) -> None:
        given = rule._function
        values = rule.parameters
        if given is None:
            raise ValueError(
                "Files do not hold a rule's function; pass it again with load(path, baseline=...)."
            )
        is_object = not inspect.isfunction(getattr(given, "func", given))
        if inspect.isclass(given):
            given = given(**values)
            values = {}
        elif is_object and "state" not in _context_of(_acting(given)):
            given = copy.deepcopy(given)
        self._context = [name for name in _context_of(_acting(given)) if name not in values]
        self._act = functools.partial(_acting(given), **values)
        self._state: Any = None
        self._is_first = True
        self.has_memory = is_object or bool({"state", "episode_start"} & {*self._context})

    def act(self, observation: Any, masks: Any = None) -> Any:
        """Give the action for the episode's next observation."""
        if not self._context:
            return self._act(observation)
        known = self._state, np.array([self._is_first]), True, masks
        given = {k: x for k, x in zip(_CONTEXT, known, strict=True) if k in self._context}
        self._is_first = False
        if "state" not in given:
            return self._act(observation, **given)
        result = self._act(observation, **given)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise ValueError(
                f"The rule takes a state, but returned {result!r:.60}; return (action, state)."
            )
        action, self._state = result
        return action


class ParameterSpace(NamedTuple):
    """A rule's parameters as a vector, in the order in which its bounds were given."""

    rule: Rule

    @classmethod
    def restored(cls, saved: Mapping[str, list[Any]], function: Any = None) -> Self:
        """Undo `saved`. Without a function, the rule has its parameters but cannot act."""
        rule = Rule.__new__(Rule)
        rule._function = function
        rule._space = {name: Parameter(*each[1:]) for name, each in saved.items()}
        rule._values = _typed(rule._space, [each[0] for each in saved.values()])
        return cls(rule)

    def saved(self) -> dict[str, list[Any]]:
        """Give each parameter's value and bounds, as plain JSON."""
        return {name: [self.rule._values[name], *each] for name, each in self.parameters.items()}

    def with_function(self, function: Any) -> Self:
        """Give the same parameters to a function, which must take them."""
        arguments = _arguments(function if inspect.isclass(function) else _acting(function))
        for name in self.parameters:
            _default(name, arguments)
        return self.restored(self.saved(), function)

    @property
    def parameters(self) -> dict[str, Parameter]:
        """By name."""
        return self.rule._space

    @property
    def can_act(self) -> bool:
        """Whether the rule has its function."""
        return self.rule._function is not None

    @property
    def today(self) -> Floats:
        """The rule's own values, (d,)."""
        return np.array(list(self.rule._values.values()), float)

    def rule_at(self, values: Floats) -> Rule:
        """Give the same rule with these values, (d,)."""
        rule = copy.copy(self.rule)
        rule._values = _typed(self.parameters, values.tolist())
        return rule

    def values_at(self, places: Floats) -> Floats:
        """Map points of the unit cube, (..., d), to the nearest values that the rule can take."""
        return self._each(Parameter.values_at, places)

    def places_of(self, values: Floats) -> Floats:
        """Undo `values_at`."""
        return self._each(Parameter.places_of, values)

    def holds(self, values: Floats) -> Any:
        """Tell whether each vector of values, (..., d), is within the bounds."""
        low, high, _ = np.transpose(list(self.parameters.values()))
        return ((values >= low) & (values <= high)).all(axis=-1)

    def _each(self, function: Callable[[Parameter, Floats], Floats], rows: Floats) -> Floats:
        columns = map(function, self.parameters.values(), np.moveaxis(rows, -1, 0))
        return np.stack(list(columns), axis=-1)


def in_words(values: Mapping[str, float]) -> str:
    """Write parameters as keyword arguments."""
    shown = {k: x if isinstance(x, int) else float(f"{x:.6g}") for k, x in values.items()}
    return ", ".join(f"{name}={value}" for name, value in shown.items())


def _acting(given: Any) -> Any:
    return getattr(given, "predict", given)


def _arguments(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _context_of(function: Any) -> list[str]:
    """Those of Stable-Baselines3's arguments that it names, after the observation."""
    return [name for name in list(_arguments(function))[1:] if name in _CONTEXT]


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _default(name: str, arguments: Mapping[str, inspect.Parameter]) -> float:
    if name not in arguments:
        raise ValueError(
            f"The rule has bounds for {name!r}, but its function takes ({', '.join(arguments)}); "
            f"add {name} to it as a keyword, with today's value as the default."
        )
    default = arguments[name].default
    if not _is_finite(default):
        has = "no default" if default is inspect.Parameter.empty else f"the default {default!r:.40}"
        raise ValueError(f"The rule's {name} has {has}; make that the number which you use today.")
    return float(default)


def _parameter(name: str, bounds: Any, default: float) -> Parameter:
    is_pair = isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2
    if not (is_pair and all(map(_is_finite, bounds)) and bounds[0] < bounds[1]):
        raise ValueError(
            f"The bounds {name}={bounds!r:.60} are not valid; pass two finite numbers, the lower "
            "first, or leave the parameter out to keep it fixed."
        )
    if not bounds[0] <= default <= bounds[1]:
        raise ValueError(
            f"The rule's {name} is {default:g} today, outside its bounds {bounds!r}; widen them."
        )
    is_whole = all(isinstance(each, Integral) for each in bounds) and default.is_integer()
    return Parameter(float(bounds[0]), float(bounds[1]), is_whole)


def _typed(space: Mapping[str, Parameter], values: list[float]) -> dict[str, float]:
    pairs = zip(space.items(), values, strict=True)
    return {name: int(x) if each.is_whole else float(x) for (name, each), x in pairs}
