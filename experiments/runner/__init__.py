"""Running a job: the runner that steps, saves and loads a filter, and the batch and live drivers over it."""
