"""The plan of `density_of_states`: place levels down to the lowest energies, and measure them."""
