"""Where samples of states come from: uniform draws, a search of the reachable ones, and walks."""
