"""The road: a corridor, the cell transmission model and its kernel."""
