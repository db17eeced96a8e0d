"""Function spaces: the order of their unknowns, their fields and point values."""
