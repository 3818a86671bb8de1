"""What a run leaves: its tables and scores, and their publishing in a folder."""
