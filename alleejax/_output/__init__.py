"""Text on a terminal, and files that are written safely."""
