"""The plan of a minimisation, as a pure state and steps."""
