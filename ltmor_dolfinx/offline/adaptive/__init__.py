"""The adaptive choice of the trial space: what it lacks, where to solve, and how far to go."""
