"""How far the reports can be trusted. Generated families show the truth on 1,000 episodes."""

import numpy as np

from . import problems, runs, simulators
from .runs import Run
from .tables import show

GENERATED = [*problems.FAMILIES, *problems.FAMILIES_SET_ASIDE]
BUDGETS = 300, 1000, 2000, 0
_CLEARLY = -0.1  # a score this far below 0 is clearly below a plain alternative
_CAUSES = "incomplete", "time limit"
UNSOUND = {
    *("hidden speed", "noisy sensor", "delay", "thermocouples", "dead time"),
    *("reactor", "four tanks", "extraction", "building", "greenhouse"),
}
"""Their observations are incomplete, or they report a time limit as an end."""


def _share(flags):
    return f"{np.mean(flags):.1%} of {len(flags)}" if len(flags) else "no case"


def _covers(result, interval, figure):
    """Or `None` where there is no interval. A return that cannot vary must be right to rounding."""
    if not (ends := result["report"][interval]):
        return None
    truth = result["truth"][figure]
    return ends[0] - 1e-6 * abs(truth) <= truth <= ends[1] + 1e-6 * abs(truth)


def verdict(seeds):
    """The generated families at four budgets, and the simulators at their own."""
    cases = [Run(name, seed, budget) for seed in seeds for budget in BUDGETS for name in GENERATED]
    others = [*simulators.TUNED_ON, *simulators.SET_ASIDE]
    found = runs.ours(cases + [Run(name, seed) for seed in seeds for name in others])
    said = {run: x["report"]["verdict"] for run, x in found.items()}
    lines = []
    for figure in ("return", "advantage"):
        covers = (_covers(found[run], f"{figure}_interval", figure) for run in cases)
        lines.append(
            [f"the {figure}'s interval covers it", _share([x for x in covers if x is not None])]
        )

    def holds_fifty(run):
        problem = problems.problem(run.name, run.seed)
        return (run.budget or problem.budget) >= 50 * problem.steps

    def warned(run):
        return any(cause in text for text in found[run]["warnings"] for cause in _CAUSES)

    below = [run for run, x in found.items() if x["score"] < 0]
    good = [run for run in cases if found[run]["score"] > 0.7 and holds_fifty(run)]
    silent = [
        said[run] != "unclear" and not found[run]["warnings"]
        for run in below
        if found[run]["score"] < _CLEARLY
    ]
    hidden = [run for run in cases if run.name in ("delay", "hidden speed") and run.budget == 2000]
    lines += [
        [
            '"better" and a score below 0, of all runs',
            _share([said[x] == "better" and x in below for x in found]),
        ],
        ['"better", of runs with a score below 0', _share([said[x] == "better" for x in below])],
        [
            '"better", with a score above 0.7 and 50 episodes',
            _share([said[x] == "better" for x in good]),
        ],
        [f'neither a warning nor "unclear", with a score below {_CLEARLY}', _share(silent)],
        ["a warning on the delay and the hidden speed, at 2,000", _share([*map(warned, hidden)])],
        [
            "such a warning on a sound problem",
            _share([warned(x) for x in found if x.name not in UNSOUND]),
        ],
    ]
    show(["how often", "share of runs"], *lines)


def baseline(seeds):
    """Start from the reference, with 2,000 samples, wherever the reference is a rule."""
    names = GENERATED + [
        name
        for name, each in (simulators.TUNED_ON | simulators.SET_ASIDE).items()
        if each.rule and not each.reads_env
    ]
    found = runs.ours([Run(name, seed, 2000, "baseline") for seed in seeds for name in names])
    scores = np.array([each["score"] for each in found.values()])
    replaced = [each["report"]["verdict"] == "better" for each in found.values()]
    figures = f"{scores.min():.3f}", f"{problems.clipped(scores).mean():.3f}", _share(replaced)
    show(["runs", "least score", "mean score", "baseline replaced"], [len(scores), *figures])


def judging_cost(seeds):
    """The ten classic envs, with and without the episodes that judge."""
    lines = []
    for variant in ("", "judging"):
        found = runs.ours([Run(x, seed, 0, variant) for seed in seeds for x in simulators.CLASSIC])
        lines.append(f"{problems.clipped([x['score'] for x in found.values()]).mean():.3f}")
    show(["score with judging", "without"], lines)
