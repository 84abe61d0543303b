"""What has to be known about envs that others wrote: their spaces, wrappers and noise."""
