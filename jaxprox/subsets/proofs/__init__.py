"""Branch and bound: `certify`, its pool of nodes, and its two ways to bound a node."""
