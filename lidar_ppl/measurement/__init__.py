"""What was recorded: photon counts, the instrument's response, and their units."""
