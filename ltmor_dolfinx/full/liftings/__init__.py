"""The parts of the solution that are known at once: liftings and fields without mass."""
