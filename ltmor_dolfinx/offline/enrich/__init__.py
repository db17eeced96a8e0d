"""Ways to extend the trial space, by solves at Laplace points."""
