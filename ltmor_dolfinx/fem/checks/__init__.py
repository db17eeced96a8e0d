"""Checks of the arguments and the forms of a problem."""
