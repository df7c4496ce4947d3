"""What the user writes (a problem, its axes and walls) and the BSDE that it becomes."""
