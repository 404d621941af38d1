"""Read and write tables, images, networks and folds. Nothing here imports JAX."""
