"""What past days teach of a road: its usual day, its demands, and what its stations will read."""
