"""Local methods, each a state and a step. They evaluate nothing, and know nothing of chains."""
