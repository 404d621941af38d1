"""The sampler inside a caller's trace: stages of fixed shape, as long as the budget allows."""
