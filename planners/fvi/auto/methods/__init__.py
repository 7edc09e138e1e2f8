"""Ways to fit that only some recipes use."""
