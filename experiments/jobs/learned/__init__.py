"""Learning a road from its past days."""
