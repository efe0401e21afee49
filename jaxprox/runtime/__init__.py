"""Where and how programs run: the device profile, `jit`, threads, meshes and lanes."""
