"""Readers of recorded loop and probe files."""
