"""What kind of operators a problem has, and the refusal of those that no end time would mend."""
