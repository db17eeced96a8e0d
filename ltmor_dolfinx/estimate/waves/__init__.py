"""The theorem for waves. The manual's page of proofs for waves derives it."""
