"""Reports, and the tests that judge them: one at a time, or by each sensor's record."""
