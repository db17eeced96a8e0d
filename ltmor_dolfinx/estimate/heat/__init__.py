"""The energy theorem for heat problems. The manual's page of proofs for heat derives it."""
