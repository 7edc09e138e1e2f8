"""Where samples of states come from: uniform draws, a search of the reachable ones, walks, and wanderers."""
