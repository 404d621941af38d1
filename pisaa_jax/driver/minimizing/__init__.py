"""`minimize`: rounds of annealing, each finished by polishing and probing."""
