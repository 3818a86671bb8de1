"""The road as dynamics: a corridor, the cell transmission model and what real roads need beyond it."""
