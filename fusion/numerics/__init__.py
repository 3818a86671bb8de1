"""Tile vectors, random streams, exact sums, special functions and histograms, with no notion of traffic."""
