"""`minimize` and `sample`: choose settings, run chunks of the loop, stop, save and report."""
