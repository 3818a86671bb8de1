"""What the cells mean: column names, units, and the layouts of other programs."""
