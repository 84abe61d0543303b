"""An actor-critic that takes Newton's steps on the returns of short roll-outs."""
