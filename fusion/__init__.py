"""The maths. Nothing here knows of Ray, files or a terminal."""
