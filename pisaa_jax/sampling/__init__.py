"""The plan of `sample`: find the modes, fit the moves, learn the bias, then draw."""
