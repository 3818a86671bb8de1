"""One run from start to end (`pipeline.py`), and a folder for each of its stages."""
