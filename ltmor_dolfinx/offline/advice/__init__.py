"""From the error bounds of a trial space to advice on how to extend it."""
