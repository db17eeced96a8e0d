"""Time series of fields for ParaView."""
