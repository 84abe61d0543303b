"""The mixture network, for outcomes that jump and for fleets."""
