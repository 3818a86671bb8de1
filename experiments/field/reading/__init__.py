"""A user's files and flags as loops and fixes on one axis and one clock."""
