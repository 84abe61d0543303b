"""The yardstick: python -m benchmarks.yardstick COMMAND. Delete results/ to run afresh."""

import argparse

from . import limits, logs, rules, scaling, scores, shared_ppo, verdicts

COMMANDS = {
    function.__name__.replace("_", "-"): function
    for function in (
        *(scores.score, scores.quick, scores.tuned_on, scores.optima, scores.other_budgets),
        *(scores.fleets, scores.ablation, scores.large, scores.peers),
        *(verdicts.verdict, verdicts.baseline, verdicts.evaluating_cost),
        *(logs.logs, logs.offline_peers, scaling.fleet_sizes, shared_ppo.fleet_peer),
        *(rules.rules, rules.rule_budgets, limits.limits),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, function in COMMANDS.items():
        command = commands.add_parser(name, help=function.__doc__)
        command.add_argument("--seeds", type=int, default=5, help="how many, from 0 (default 5)")
    arguments = parser.parse_args()
    COMMANDS[arguments.command](range(arguments.seeds))
