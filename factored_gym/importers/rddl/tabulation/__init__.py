"""Stage 3: from ground expressions to tables, with intermediates where one table would be too wide."""
