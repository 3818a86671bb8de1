"""What measures: healthy and fault models, simulated loops and fleets, readers of recorded files."""
