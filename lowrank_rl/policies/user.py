"""A policy that the user brings: anything with `predict`, or a function of one observation."""

import inspect
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from lowrank_rl._types import Arrays, Bools
from lowrank_rl.policies.policy import Policy
from lowrank_rl.policies.rule import Rule
from lowrank_rl.representation.allowed import nearest_allowed
from lowrank_rl.representation.observed import Observed
from lowrank_rl.simulators.rollouts import Behaviour, TimeStep
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.task import Task


class Prompt(NamedTuple):
    """What a user's policy may go by in one step, as the env gave it.

    Attributes:
        observation: The env's.
        memory: The state that the policy returned in the last step, or `None`.
        is_first: Whether this is the first step of an episode.
        mask: The allowed actions, if the env says.
    """

    observation: Any
    memory: Any = None
    is_first: bool = True
    mask: Any = None


class UserPolicy:
    """Calls a user's policy in the way that it was written to be called.

    A `predict` gets only those of Stable-Baselines3's arguments that it names. It may take one
    observation, or a batch as scikit-learn's estimators do. It may give an action, or an action and
    its state. The first call shows which.

    Args:
        given: The function, or the object with `predict`.
        name: What errors call it.
    """

    def __init__(self, given: Any, name: str) -> None:
        self.given = given
        self._predict: Any = getattr(given, "predict", None)
        if not callable(self._predict or given) or inspect.isclass(given):
            raise TypeError(
                f"{name}={given!r:.60} is no policy; pass a function of one observation, or an "
                "object with predict(observation)."
            )
        self._parameters = _parameters(self._predict)
        self._takes_batches: bool | None = False if isinstance(given, Rule) else None

    def __call__(self, prompt: Prompt, actions: Codec | None) -> tuple[Any, Any]:
        """Give the action, and the state for the next step.

        Args:
            prompt: What the policy may go by.
            actions: The action space, unless its elements are no numbers.
        """
        if self._predict is None:
            return self.given(prompt.observation), None
        if actions is None:
            return self._for_one(prompt, actions)
        if self._takes_batches is None:
            return self._first_call(prompt, actions)
        return (self._for_batch if self._takes_batches else self._for_one)(prompt, actions)

    def _first_call(self, prompt: Prompt, actions: Codec) -> tuple[Any, Any]:
        """Try one observation, and then a batch. If neither works, the first failure stands."""
        failure = None
        try:
            result = self._for_one(prompt, actions)
        except Exception as error:
            failure = error
        if failure is None and _is_action(result[0], actions):
            self._takes_batches = False
            return result
        try:
            result = self._for_batch(prompt, actions)
        except Exception:
            if failure is not None:
                raise failure from failure.__cause__
        else:
            self._takes_batches = True
        return result

    def _for_one(self, prompt: Prompt, actions: Codec | None) -> tuple[Any, Any]:
        result = self._predict(prompt.observation, **self._arguments(prompt))
        if not (isinstance(result, tuple) and len(result) == 2):
            return result, None
        if actions and not _is_action(result[0], actions) and _is_action(result, actions):
            return result, None
        return result

    def _for_batch(self, prompt: Prompt, actions: Codec) -> tuple[Any, Any]:
        result = self._predict(_as_batch(prompt.observation), **self._arguments(prompt))
        batch, memory = result if isinstance(result, tuple) else (result, None)
        numbers = np.asarray(batch, float).reshape(actions.width)
        return actions.element(np.where(actions.whole, np.rint(numbers), numbers)), memory

    def _arguments(self, prompt: Prompt) -> dict[str, Any]:
        known = {
            "state": prompt.memory,
            "episode_start": np.array([prompt.is_first]),
            "deterministic": True,
        }
        if prompt.mask is not None:
            known["action_masks"] = prompt.mask
        return {name: value for name, value in known.items() if name in self._parameters}


def _parameters(predict: Any) -> set[str]:
    """The names of its arguments, but for the first, which is the observation by any name."""
    try:
        parameters = list(inspect.signature(predict).parameters.values())
    except (TypeError, ValueError):
        return set()
    names = {each.name for each in parameters[1:]}
    passes_any_on = any(each.kind == each.VAR_KEYWORD for each in parameters)
    if passes_any_on and not hasattr(getattr(predict, "__self__", None), "fit"):
        # A wrapper around an agent. An estimator, which has `fit`, would refuse these.
        names |= {"state", "episode_start", "deterministic"} - {parameters[0].name}
    return names


def _is_action(value: Any, actions: Codec) -> bool:
    """Whether it has an action's form. Its numbers may lie outside the space."""
    try:
        actions.vector(value)
    except ValueError:
        return False
    return True


def _as_batch(observation: Any) -> Any:
    """A batch of one. An observation in parts becomes one row of its numbers."""
    if isinstance(observation, dict | tuple):
        parts = observation.values() if isinstance(observation, dict) else observation
        return np.hstack([_as_batch(part).reshape(1, -1) for part in parts])
    return np.atleast_1d(observation)[None]


@dataclass(frozen=True, eq=False)
class Baseline(Policy):
    """The user's current rule. Files hold no code, so a loaded one has none until it is given.

    It plays as it was written, even outside the `action_bounds` that the learner keeps to. Only two
    things are changed: an axis of whole numbers is rounded, and a forbidden action gives way to the
    nearest that is allowed.
    """

    kind = "baseline"
    cannot_be_exported = (
        "calls your baseline, which is Python code and cannot be written as ONNX; go on using that "
        "rule, or learn on until the report says that the learned policy is better"
    )
    task: Task
    rule: UserPolicy | None

    def step(self, prompt: Prompt, state: Any, mask: Bools | None) -> tuple[Any, Any]:
        """Give the action in the learner's form, and the rule's own state.

        Args:
            prompt: What the rule is shown.
            state: The observation in the learner's form.
            mask: A flag for each action that is allowed, if any are known.
        """
        if self.rule is None:
            raise ValueError(
                "This agent follows its baseline, which files do not hold; pass it again with "
                "load(path, baseline=...)."
            )
        if mask is None and self.task.mask is not None:
            mask = self.task.mask[state]
            prompt = prompt._replace(mask=mask)
        codec = self.task.spaces.actions
        action, memory = self.rule(prompt, codec)
        wanted = _in_learners_form(action, codec)
        if mask is not None and (codec.numbered or codec.indices(wanted) >= 0):
            wanted = nearest_allowed(codec, wanted[None], mask[None])[0]
        return wanted, memory

    def act(self, observed: Observed) -> Any:
        """As at the start of an episode."""
        masks = [None] * len(observed.steps) if observed.masks is None else observed.masks
        decode = self.task.spaces.states.decode
        pairs = zip(observed.states, masks, strict=True)
        return np.array([self.step(Prompt(decode(x), mask=m), x, m)[0] for x, m in pairs])

    def behaviour(self) -> Behaviour:
        """See `Policy`. It carries the rule's state through one episode."""
        memory = None

        def act(now: TimeStep, rng: np.random.Generator) -> Any:
            nonlocal memory
            prompt = Prompt(now.observation, memory, now.step == 0, now.given_mask)
            action, memory = self.step(prompt, now.state, now.mask)
            return action

        return act

    def arrays(self) -> Arrays:
        """See `Policy`."""
        return {}

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """See `Policy`."""
        return cls(task, None)


class TunedRule(Baseline):
    """The user's rule with other values of its parameters."""

    kind = "rule"
    cannot_be_exported = (
        "calls your rule, which is Python code and cannot be written as ONNX; put the values of "
        "agent.tuned_rule.parameters into that code"
    )

    @classmethod
    def of(cls, task: Task, rule: Rule) -> Self:
        """Make a policy that episodes can be played with."""
        return cls(task, UserPolicy(rule, "baseline"))


def _in_learners_form(action: Any, codec: Codec) -> Any:
    try:
        numbers = codec.vector(action)
    except ValueError as error:
        raise ValueError(f"The baseline returned {action!r:.60}. {error}") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"The baseline returned {action!r:.60}; return finite numbers.")
    numbers = np.where(codec.whole, np.rint(numbers), numbers)
    if not codec.numbered:
        return numbers
    if (index := codec.indices(numbers)) < 0:
        raise ValueError(f"The baseline returned {action!r:.60}; return an action in {codec}.")
    return index
