"""Local methods. They evaluate nothing, and the same code runs in NumPy and inside a trace."""
