"""One step, the march, and the choice of steps, grid and margin. Arrays in, arrays out."""
