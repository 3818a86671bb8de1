"""Road networks in other programs' formats."""
