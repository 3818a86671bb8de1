"""What each kind of sensor reads of a road, and its faults."""
