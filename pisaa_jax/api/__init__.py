"""The one-call functions, their results and their notes."""
