"""Which states, and how many steps in time."""
