"""A simulated world, and the loops, fleets, faults and attackers that watch it."""
