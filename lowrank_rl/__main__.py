"""`python -m lowrank_rl` is the `lowrank-rl` command."""

from lowrank_rl.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
