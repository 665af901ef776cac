"""From a posterior to the result tree, and from that to ArviZ, pictures and point clouds."""
