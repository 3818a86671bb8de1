"""What a user can ask for, as functions. The commands and the Python API both call these."""
