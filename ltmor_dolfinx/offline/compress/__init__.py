"""From the trial space to the small basis: the POD and the choice of the rank."""
