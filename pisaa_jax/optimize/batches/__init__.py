"""The search for an expensive function: few evaluations, made in full batches."""
