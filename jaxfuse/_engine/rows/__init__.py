"""A model's coefficients at each row, and its steps between rows, for either engine."""
