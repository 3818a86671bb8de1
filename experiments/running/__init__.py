"""From a scenario to a filter, and the one loop that feeds it."""
