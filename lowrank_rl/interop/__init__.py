"""What has to be known about envs that others wrote: their wrappers, tables and noise."""
