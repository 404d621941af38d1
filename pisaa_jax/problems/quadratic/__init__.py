"""Energies that are quadratic in spins, bits or a permutation, with sweeps tuned for each."""
