"""A live feed: what arrives, how it is read, and how far its clock has got."""
