"""The solver's steps, checks and finish on tensors, for any device, function and operator."""
