"""From bytes to cells: encodings, separators, numbers and times, however they were saved."""
