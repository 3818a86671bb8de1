"""Readers that turn users' loop, station and probe files into reports."""
