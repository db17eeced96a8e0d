"""The assembled problem: its inputs, liftings and outputs, and the time loop (private)."""
