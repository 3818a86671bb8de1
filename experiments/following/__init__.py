"""A filter on a live feed: its lines, its clock, what it keeps on disk, and its loop."""
