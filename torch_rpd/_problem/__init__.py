"""What is solved, and how good a point is."""
