"""Scenarios, runs, sweeps, scores, output files, the report and the command line."""
