"""The signals and the parameter values on which a model is trained."""
