"""Compiling forms, and assembling them into real matrices and vectors."""
