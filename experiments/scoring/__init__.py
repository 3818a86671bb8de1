"""What is worked out from a run's tables: scores, sensors' health and travel times."""
