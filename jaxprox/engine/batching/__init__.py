"""Many solves at once: which leaves vary, and the tiles and devices that they run on."""
