"""The policy that takes the action with the highest fitted reward."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Arrays, Bools, Floats, Ints
from lowrank_rl.numerics.graph import Tensor
from lowrank_rl.policies.policy import GraphInputs, Policy
from lowrank_rl.representation.features import Rules, StateFeatures
from lowrank_rl.representation.observed import Observed
from lowrank_rl.spaces.task import Task

_BATCH = 5000  # states whose scores are held at once


@dataclass(frozen=True, eq=False)
class BestEffect(Policy):
    """Its states may have blanks.

    Attributes:
        task: The problem, whose actions are finite.
        features: Of a state.
        rules: On those features.
        weights: Of the features and then the rules, for each action, (any, A).
        is_tried: Whether the log has each action. It takes no other.
    """

    kind = "best-effect"
    task: Task
    features: StateFeatures
    rules: Rules
    weights: Floats
    is_tried: Bools

    @property
    def takes_blanks(self) -> bool:
        """See `Policy`."""
        return True

    def scores(self, states: Floats) -> Floats:
        """Each action's reward, (n, A), but for a part that they all share."""
        features = self.features(states)
        scores = np.hstack([features, self.rules(features)]) @ self.weights
        return np.where(self.is_tried, scores, -np.inf)

    def best(self, states: Floats, masks: Bools | None = None) -> Ints:
        """The index of the action in each state."""
        found = [np.zeros(0, int)]
        for start in range(0, len(states), _BATCH):
            rows = slice(start, start + _BATCH)
            scores = self.scores(states[rows])
            if masks is not None:
                scores = np.where(masks[rows], np.nan_to_num(scores), -np.inf)
            found.append(scores.argmax(axis=1))
        return np.concatenate(found)

    def act(self, observed: Observed) -> Floats:
        """See `Policy`."""
        best = self.best(np.asarray(observed.states, float), observed.masks)
        return self.task.spaces.actions.vectors_at(best)

    def exported(self, inputs: GraphInputs) -> Tensor:
        """See `Policy`."""
        seen, _, masks = inputs
        graph = seen.graph
        codec = self.task.spaces.actions
        features = self.features.exported(seen)
        if len(self.rules):
            holds = []
            for places, low, high in self.rules.conditions.transpose(1, 2, 0):
                values = features[places]
                is_within = graph(
                    "And", graph("Greater", values, low), graph("LessOrEqual", values, high)
                )
                holds.append(graph.cast(is_within, graph.real))
            features = graph.joined([features, graph("Min", *holds)])
        lowest = float(np.finfo(np.float32).min)
        scores = graph("Where", self.is_tried, features @ self.weights, lowest)
        if masks is not None:
            scores = graph("Where", masks, scores, -np.inf)
        every = 1.0 * codec.vectors_at(np.arange(codec.count))
        return graph("Gather", every, graph("ArgMax", scores, axis=1, keepdims=0))

    def for_task(self, task: Task) -> Self:
        """The same policy where there are further actions, which it does not take."""
        more = (0, task.spaces.actions.count - len(self.is_tried))
        weights = np.pad(self.weights, [(0, 0), more])
        return replace(self, task=task, weights=weights, is_tried=np.pad(self.is_tried, more))

    def arrays(self) -> Arrays:
        """See `Policy`."""
        own = {"rules": self.rules.conditions, "weights": self.weights, "is_tried": self.is_tried}
        return own | _files.prefixed("features", self.features.arrays())

    @classmethod
    def from_arrays(cls, task: Task, arrays: Arrays) -> Self:
        """See `Policy`."""
        features = StateFeatures.from_arrays(_files.section("features", arrays))
        return cls(task, features, Rules(arrays["rules"]), arrays["weights"], arrays["is_tried"])
