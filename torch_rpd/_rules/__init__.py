"""Every decision of the solver, compiled. A rule sees a record of numbers for each item, and never an iterate."""
