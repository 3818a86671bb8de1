"""Checks and repairs of what was read: strays, lanes, occupancy, tracks and coordinates."""
