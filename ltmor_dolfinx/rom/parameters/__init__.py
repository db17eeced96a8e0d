"""Parameters: their ranges, their signals in time, and the setting of one run."""
