"""The peer for fleets: PPO whose parameters all entities share. It needs PyTorch.

Each entity sees its own row and the mean row, and is an agent of its own, as in Gupta, Egorov and
Kochenderfer (2017). It gets a hundred times the steps that `LoRaPI` does.
"""

import itertools
from typing import NamedTuple

import joblib
import numpy as np

from . import problems, runs
from .family import limits
from .runs import Run
from .scores import TUNING_SEED
from .tables import show

STORED = problems.Ledger(problems.STORED / "fleet_peers.jsonl")
STEPS = 100
"""Times the problem's budget."""
_UPDATES = 200
_EPOCHS = 3
_BATCHES = 8  # in an epoch
_CLIP = 0.2
_TRACE_DECAY = 0.8


class Choice(NamedTuple):
    """What is tuned.

    Attributes:
        rate: Adam's first learning rate, which falls to 0.
        altruism: The weight of the mean reward, beside that of the entity's own.
    """

    rate: float
    altruism: float


CHOICES = [Choice(*each) for each in itertools.product((3e-4, 1e-3, 3e-3), (0.0, 0.5))]


class SharedPPO:
    """Learns on a generated `Fleet`, from whole episodes that run side by side."""

    def __init__(self, fleet, choice, seed):
        import torch
        from torch import nn

        torch.manual_seed(seed)
        torch.set_num_threads(1)
        self.fleet = fleet
        self.choice = choice
        self.rng = np.random.default_rng(seed)
        self.low, self.high, _ = limits(fleet.action_space)
        rows, _, rewards = self.episodes(20, lambda x: self.rng.uniform(-1, 1, x.shape[:2]))
        self.centre = rows.mean(axis=(0, 1, 2))
        self.spread = rows.std(axis=(0, 1, 2)) + 1e-8
        self.reward_spread = rewards.std()

        def network():
            first = nn.Linear(2 * len(self.centre), 64)
            return nn.Sequential(first, nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))

        self.actor = network()
        self.critic = network()
        self.log_noise = nn.Parameter(torch.tensor(-1.0))
        weights = [*self.actor.parameters(), *self.critic.parameters(), self.log_noise]
        self.adam = torch.optim.Adam(weights)

    def amounts(self, scores):
        return self.low + (np.clip(scores, -1, 1) + 1) / 2 * (self.high - self.low)

    def inputs(self, rows):
        import torch

        own = torch.as_tensor((rows - self.centre) / self.spread, dtype=torch.float32)
        return torch.cat([own, own.mean(-2, keepdim=True).expand_as(own)], -1)

    def scores(self, rows):
        return self.actor(self.inputs(rows))[..., 0].detach().numpy()

    def episodes(self, count, act):
        """The rows, with one more at the end, the scores and the rewards. Steps come first."""
        rows = [self.fleet.observe(self.fleet.start(self.rng, count))]
        scores = []
        rewards = []
        for _ in range(self.fleet.steps):
            scores.append(act(rows[-1]))
            later, shares = self.fleet.move(rows[-1], self.amounts(scores[-1]), self.rng)
            rows.append(later)
            rewards.append(shares)
        return np.array(rows), np.array(scores), np.array(rewards)

    def learn(self, steps):
        def noisy(rows):
            noise = self.rng.standard_normal(rows.shape[:2])
            return self.scores(rows) + self.log_noise.exp().item() * noise

        for done in range(_UPDATES):
            self.adam.param_groups[0]["lr"] = self.choice.rate * (1 - done / _UPDATES)
            self.update(*self.episodes(steps // (_UPDATES * self.fleet.steps), noisy))
        return self

    def advantages(self, rewards, values):
        """Generalised advantage estimates, with rewards scaled so that values are near 1."""
        gamma = self.fleet.gamma
        mean = rewards.mean(axis=2, keepdims=True)
        rewards = rewards + self.choice.altruism * (mean - rewards)
        found = rewards * (1 - gamma) ** 0.5 / self.reward_spread + gamma * values[1:] - values[:-1]
        for step in reversed(range(len(found) - 1)):
            found[step] += gamma * _TRACE_DECAY * found[step + 1]
        return found

    def log_chances(self, inputs, scores):
        deviations = (scores - self.actor(inputs)[:, 0]) / self.log_noise.exp()
        return -(deviations**2) / 2 - self.log_noise

    def update(self, rows, scores, rewards):
        import torch

        inputs = self.inputs(rows)
        values = self.critic(inputs)[..., 0].detach().numpy()
        advantages = self.advantages(rewards, values)
        columns = (
            scores,
            advantages + values[:-1],
            (advantages - advantages.mean()) / advantages.std(),
        )
        scores, targets, advantages = (torch.as_tensor(x.ravel()).float() for x in columns)
        inputs = inputs[:-1].flatten(end_dim=2)
        before = self.log_chances(inputs, scores).detach()
        for _ in range(_EPOCHS):
            for batch in torch.randperm(len(scores)).chunk(_BATCHES):
                ratios = torch.exp(self.log_chances(inputs[batch], scores[batch]) - before[batch])
                clipped = ratios.clamp(1 - _CLIP, 1 + _CLIP)
                gains = torch.minimum(ratios * advantages[batch], clipped * advantages[batch])
                errors = self.critic(inputs[batch])[:, 0] - targets[batch]
                self.adam.zero_grad()
                (errors.square().mean() - gains.mean()).backward()
                self.adam.step()


def peers_score(name, seed, choice):
    """The score of one run, which is stored in the repository."""

    def compute():
        fleet = problems.problem(name, seed)
        peer = SharedPPO(fleet, choice, seed).learn(STEPS * fleet.budget)
        return float(fleet.play(lambda rows, _: peer.amounts(peer.scores(rows))).mean())

    return problems.score(name, seed, STORED.kept((name, seed, *choice), compute))


def tuned_choice(kind):
    """The best on the small fleet of that kind, on a tuning seed."""
    return max(CHOICES, key=lambda each: peers_score(f"{kind} of 12", TUNING_SEED, each))


def fleet_peer(seeds):
    """Shelves and chargers, beside tuned PPO with shared parameters and 100 times the steps."""
    lines = []
    for kind, size in itertools.product(("shelves", "chargers"), (12, 200)):
        name = f"{kind} of {size}"
        choice = tuned_choice(kind)
        theirs = joblib.Parallel(-1)(joblib.delayed(peers_score)(name, x, choice) for x in seeds)
        ours = [each["score"] for each in runs.ours([Run(name, seed) for seed in seeds]).values()]
        budget = problems.problem(name, seeds[0]).budget
        cells = [f"{np.median(each):.2f} ({min(each):.2f})" for each in (ours, theirs)]
        lines.append([name, f"{budget:,}", cells[0], f"{STEPS * budget:,}", cells[1]])
    show(["fleet", "steps", "LoRaPI", "PPO's steps", "PPO"], *lines)
