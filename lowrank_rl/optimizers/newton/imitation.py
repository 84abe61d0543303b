"""A first policy for a new model, on new anchors, that acts as the last one did."""

from dataclasses import dataclass, replace

import numpy as np

from lowrank_rl._types import Floats
from lowrank_rl.optimizers.newton import moves
from lowrank_rl.optimizers.newton.branches import branches
from lowrank_rl.optimizers.rollouts import Rollouts
from lowrank_rl.optimizers.starts import Start, StartStates
from lowrank_rl.policies.actor_critic import ActorCritic, policy_inputs
from lowrank_rl.regression.features import Features, ridge_solver, unit_metric
from lowrank_rl.regression.functions import Function, Scale
from lowrank_rl.regression.selection import Regression
from lowrank_rl.representation.observed import Observed

_PROBED_STATES = 60  # at which the slopes of Q are measured
_RIDGE = 1e-3
_FINEST = 3  # times shorter than the spread of the states, that the kernel may be


@dataclass(frozen=True)
class Imitator:
    """Fits policies to the actions and values of another.

    Attributes:
        rollouts: In the model.
        starts: Their pool is what it fits.
        anchors: How many a kernel actor has.
        allowed: See `ActorCritic`.
    """

    rollouts: Rollouts
    starts: StartStates
    anchors: int
    allowed: Regression | None

    def policy_like(self, old: ActorCritic | None, linear: bool) -> ActorCritic:
        """With no `old` policy, it acts as the samples' own did."""
        task = self.rollouts.task
        model = self.rollouts.model
        count = len(self.starts.seen)
        observed = self.starts.pool.observed._replace(
            steps=self.starts.any_steps(count), masks=None
        )
        inputs = policy_inputs(task, model.state_map, self.starts.seen, observed.steps)
        targets = np.column_stack([np.zeros(count), self._scores_of(old, observed)])
        if old:
            targets[:, 0] = self._values_of(old, observed)
        if old and not task.periods:
            usual = self._values_of(old, self.starts.first)
            chances = moves.relevance(targets[:, 0], usual) ** 0.5
            rows = task.rng.choice(count, count, p=chances / chances.sum())
            inputs = inputs[rows]
            targets = targets[rows]
        points = Scale.of(inputs)(inputs)
        variances, directions = np.linalg.eigh(points.T @ points / count)
        whiten = directions / np.sqrt(np.maximum(variances, 1e-4 * variances[-1] + 1e-30))
        rough = self._fitted(inputs, targets, whiten, self.anchors // 4, linear)
        metric = whiten @ self._relevant_directions(rough, whiten)
        anchors = self.anchors // 2 if linear else self.anchors
        return self._fitted(inputs, targets, metric, anchors, linear)

    def _fitted(
        self, inputs: Floats, targets: Floats, metric: Floats, anchors: int, linear: bool
    ) -> ActorCritic:
        """Regress V, and then the scores, on a kernel with that metric."""
        task = self.rollouts.task
        model = self.rollouts.model
        scale = Scale.of(inputs)
        points = scale(inputs)
        features = Features.of(points, unit_metric(points, metric), anchors, task.rng)
        features = features.resolved(task.configuration.vectors.anchor_spacing, _FINEST)
        design = features(points).astype(float)
        weights = ridge_solver(design, features, _RIDGE)(design.T @ targets)
        if linear:
            weights[:, 1:] = ridge_solver(design, features, _RIDGE, True)(design.T @ targets[:, 1:])
        units = np.array([self.rollouts.shift, self.rollouts.reward_range.unit])
        function = Function(scale, features, weights)
        return ActorCritic(task, model.state_map, model.actions, function, units, self.allowed)

    def _values_of(self, old: ActorCritic, observed: Observed) -> Floats:
        """The old critic's values, in the new model's units."""
        shifted = replace(old, units=old.units - [self.rollouts.shift, 0])
        return self.rollouts.bounded(shifted.values(observed) / self.rollouts.reward_range.unit)

    def _scores_of(self, old: ActorCritic | None, observed: Observed) -> Floats:
        """The old actor's scores, for the new model's ranges and factors."""
        actions = self.rollouts.model.actions
        if old is None:
            scores = actions.scores(self.starts.pool.steps.actions)
            ordinal = scores[:, : len(actions.amounts)]
            np.clip(ordinal, -1, 1, out=ordinal)
            return scores
        scores = old.scores(old.state_map.states(observed, old.actions), observed.steps)
        if not np.array_equal(old.actions.amounts, actions.amounts):
            return actions.scores(old.chosen(scores))
        old_middle, old_half = old.actions.range
        middle, half = actions.range
        amounts = old_middle + old_half * scores[:, : len(half)]
        parts = [(amounts - middle) / np.where(half, half, 1)]
        olds = zip(old.actions.choices, old.actions.parts, strict=True)
        for choice, (old_choice, part) in zip(actions.choices, olds, strict=True):
            parts.append(
                scores[:, part] @ (np.linalg.pinv(choice.basis, 1e-3) @ old_choice.basis).T
            )
        return np.hstack(parts)

    def _relevant_directions(self, policy: ActorCritic, whiten: Floats) -> Floats:
        """A power of the mean outer product of Q's slopes in the whitened inputs.

        So the kernel is short along what the return depends on, and blind to what it does not.
        """
        task = self.rollouts.task
        settings = task.configuration.vectors
        width = len(whiten)
        copies = 1 + min(width + 2, settings.branches // _PROBED_STATES)
        states, steps = self.starts.anywhere(_PROBED_STATES)
        nudged = [self.starts.nudged(states) for _ in range(copies - 1)]
        start = Start(np.vstack([states, *nudged]), np.tile(steps, copies))
        actions = self.starts.pool.steps.actions[:_PROBED_STATES]
        first_actions = np.broadcast_to(actions, (copies, *actions.shape))
        no_jitter = np.zeros(policy.actions.width)
        q = branches(self.rollouts, policy, start, first_actions, no_jitter, 1).rewards
        points = policy.function.scale(policy.inputs(*start)) @ whiten
        points = points.reshape(copies, _PROBED_STATES, width)
        nudges = (points[1:] - points[0]).swapaxes(0, 1)
        slopes = (np.linalg.pinv(nudges, 0.03) @ (q[1:] - q[0]).T[..., None])[..., 0]
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
        slopes /= sizes + 0.3 * np.median(sizes) + 1e-30
        outer = slopes.T @ slopes
        if task.periods:  # the time left always matters, and was not nudged
            clock = np.linalg.pinv(whiten)[:, -1]
            outer += np.trace(outer) / width * np.outer(clock, clock) / (clock @ clock + 1e-30)
        strengths, directions = np.linalg.eigh(outer)
        strengths = np.maximum(strengths, 0) + 1e-4 * strengths[-1] + 1e-30
        return np.asarray(directions * strengths**settings.metric_power)
