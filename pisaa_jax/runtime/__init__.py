"""Drives any plan in chunks. The clock, signals, devices, progress and checkpoints are here."""
