"""Building a job: from a scenario, a system, recorded files or past days."""
