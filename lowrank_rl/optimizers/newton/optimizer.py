"""Which actors are improved in each round, and from where."""

import numpy as np

from lowrank_rl.models.model import Model
from lowrank_rl.models.samples import RewardRange, Samples
from lowrank_rl.models.support import Support
from lowrank_rl.optimizers.newton.imitation import Imitator
from lowrank_rl.optimizers.newton.improver import Improver
from lowrank_rl.optimizers.newton.ranking import Ranker
from lowrank_rl.optimizers.optimizer import Optimizer, Progress
from lowrank_rl.optimizers.rollouts import Rollouts
from lowrank_rl.optimizers.starts import StartStates
from lowrank_rl.policies.actor_critic import ActorCritic
from lowrank_rl.policies.policy import Policy
from lowrank_rl.regression.families import SPARSE
from lowrank_rl.regression.selection import Data, Regression, Selection
from lowrank_rl.spaces.task import Task

_MOST_MASK_SEARCHES = 32  # actions; with more, a kernel alone predicts which are allowed


class NewtonActorCritic(Optimizer):
    """Improves a linear actor and a kernel actor in any model. It needs no gradients."""

    name = "newton"

    def suits(self, model: type[Model]) -> bool:
        """See `Optimizer`."""
        return not model.has_gradients

    def has_made(self, policy: Policy | None) -> bool:
        """See `Optimizer`."""
        return isinstance(policy, ActorCritic) and not policy.searched

    def improve(self, model: Model, progress: Progress) -> list[Policy]:
        """Improve a policy of each family that is due, and rank them by return in the model."""
        old = self.policy if isinstance(self.policy, ActorCritic) else None
        imitator = imitator_in(model, progress.samples, self.task, progress.has_only_logs)
        iterations = self._iterations(progress)
        widest = max(0.6**progress.number, 0.15)
        was_linear = old is not None and old.line is not None
        is_thorough = progress.is_last or progress.number < 2 or progress.number % 2
        runs: list[list[ActorCritic]] = []
        if was_linear or is_thorough:
            count = iterations if was_linear else iterations // 2
            runs.append(improved(imitator, old, True, count, widest))
        if not was_linear or is_thorough:
            start = runs[0][0] if runs and (was_linear or not old) else old
            runs.append(improved(imitator, start, False, iterations, widest))
        if is_thorough and old:  # a warm start can be stuck, as on a bound where nothing pays
            runs.append(improved(imitator, None, True, iterations // 2, 1))
        found = [policy for run in runs for policy in run]
        found += [run[0].blinded() for run in runs if run[0].lags]
        ranked = Ranker(imitator.rollouts, imitator.starts).ranked(found)
        self.policy = ranked[0]
        return list(ranked)

    def _iterations(self, progress: Progress) -> int:
        """A learner that was told a heap at once has had no rounds in which to improve."""
        settings = self.task.configuration.vectors
        steps = progress.samples.steps
        if not (steps.terminated.any() or np.ptp(steps.rewards)):  # no policy is any better
            return 2
        growth = progress.total / max(progress.earlier_total, 2 * settings.first_round)
        missed_rounds = np.log(growth) / np.log(settings.growth)
        return int(settings.iterations * np.clip(missed_rounds, 1 + progress.is_last, 4))


def improved(
    imitator: Imitator, old: ActorCritic | None, linear: bool, iterations: int, widest: float
) -> list[ActorCritic]:
    """Imitate a policy and improve on it. See `Improver.improved`."""
    first = imitator.policy_like(old, linear)
    return Improver(imitator.rollouts, imitator.starts, linear).improved(first, iterations, widest)


def imitator_in(
    model: Model,
    samples: Samples,
    task: Task,
    has_only_logs: bool = False,
    reward_range: RewardRange | None = None,
) -> Imitator:
    """Set up roll-outs in a model. Its rewards are like the samples', unless a range is given."""
    settings = task.configuration.vectors
    samples = samples.with_past(model.state_map.lags)
    support = None
    if has_only_logs:
        support = Support.of(samples, model.state_map, model.actions, task)
        model = model.widened(samples.steps.states)
    rollouts = Rollouts(model, task, reward_range or RewardRange.of(samples), support)
    allowed = _allowed(model, samples, task)
    anchors = settings.grown(settings.policy_anchors, len(samples.draws))
    return Imitator(rollouts, StartStates(model, samples, task), anchors, allowed)


def _allowed(model: Model, samples: Samples, task: Task) -> Regression | None:
    """The model's states have no masks, so those are fitted too."""
    masks = samples.steps.masks
    if masks is None:
        return None
    features = model.state_map.features(model.state_map.states(samples.observed, model.actions))
    data = Data(features, 1.0 * masks, samples.draws, np.zeros(len(masks), int), samples.draws)
    families = [SPARSE] if masks.shape[1] <= _MOST_MASK_SEARCHES else []
    return Selection(data, families, task.configuration.vectors).finished(task.rng)
