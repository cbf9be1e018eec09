"""A fixed number of steps: the layer, its reverse rule, and the training of schedules."""
