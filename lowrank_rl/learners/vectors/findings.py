"""Put the faults that the samples show into words, each with its cause and its fix."""

import numpy as np

from lowrank_rl._findings import Finding
from lowrank_rl._types import Ints
from lowrank_rl.models.samples import Samples
from lowrank_rl.policies.policy import ModelPolicy, Policy
from lowrank_rl.spaces.codec import Codec
from lowrank_rl.spaces.entities import Entities
from lowrank_rl.spaces.problem import Spaces


def of_fleet(entities: Entities, spaces: Spaces) -> Finding:
    """Say which layout was found, so that the user can check it."""

    def listed(codec: Codec, places: Ints) -> str:
        return f"{', '.join(codec.labels[place] for place in places):.120}"

    own = listed(spaces.states, entities.states.own[0])
    if entities.pointers:
        acts = f"is named by the action {entities.pointers.first}"
    else:
        acts = f"acts by {listed(spaces.actions, entities.actions.own[0])}"
    shared = (
        listed(spaces.states, entities.states.shared),
        listed(spaces.actions, entities.actions.shared),
    )
    sharing = f"; all share {' and '.join(filter(None, shared))}" if any(shared) else ""
    text = (
        f"the samples are those of a fleet of {len(entities):,} entities. The first has "
        f"{own}, and {acts}{sharing}. If that is wrong, pass entities="
    )
    return Finding("fleet", f"{text} with their number, or with 1", False)


def of(samples: Samples, policy: Policy, limit: int | None) -> list[Finding]:
    """`limit` is the step at which episodes are cut."""
    found = []
    if samples.false_end:
        text = (
            f"every episode that reaches step {samples.false_end} ends there, and the observation "
            "does not tell the time, so a time limit is being reported as terminated. The agent "
            "treats it as a time limit; return truncated there, or pass periods for a true deadline"
        )
        found.append(Finding("time limit", text, True))
    if isinstance(policy, ModelPolicy) and policy.lags:
        seen, taken = policy.state_map.memory.tolist()
        cause = "the observation is incomplete, or actions are delayed"
        cause = cause if seen else "actions are delayed, so the observation is incomplete"
        counts = {"observation": seen, "action": taken}
        past = " and ".join(f"{n} {name}{'s' * (n > 1)}" for name, n in counts.items() if n)
        text = (
            f"{cause}: the last {past} help to predict the next observation. The policy remembers "
            "them, so pass the state that predict returns back to it; or put what is missing into "
            "the observation"
        )
        found.append(Finding("memory", text, True))
    steps = samples.steps
    if (reached := int(steps.known("steps").max()) + 1) > 0:
        last = steps.known("steps") == reached - 1
        ends = (
            samples.false_end
            or reached == samples.longest
            or np.any((steps.terminated | (steps.known("truncated") > 0))[last])
        )
        if not ends:
            text = (
                f"no sample lies past step {reached:,} of an episode"
                f"{f' of {limit:,}' if limit else ', and none was seen to end'}, so the policy may "
                "be poor later on; give one call of learn a budget of several whole episodes"
            )
            found.append(Finding("coverage", text, False))
    return found
