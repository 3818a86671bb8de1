"""The world `sumo`: vehicles that follow each other and change lanes, simulated by Eclipse SUMO."""
