"""The yardstick: one score for how good the default agent is on problems of many kinds."""
