"""Upper bounds on the peak, the variation and the norm in time of a trajectory."""
