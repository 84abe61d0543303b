"""Print results as Markdown."""

from lowrank_rl.experiments import tables


def show(*lines):
    print(tables.markdown([[str(cell) for cell in line] for line in lines]), flush=True)
