"""What the user writes with, and the reading of a problem that is written with it."""
