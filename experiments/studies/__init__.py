"""Many runs at once: grids, their scheduling, their summaries, and the study of the paper."""
