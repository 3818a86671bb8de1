"""Estimating from recorded data: from the files of a user to a job."""
