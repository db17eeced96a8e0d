"""The reduced system as data: its terms, parameters, inputs and outputs (private)."""
