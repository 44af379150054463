"""Model files of version 1, whose matrices take the place of a learned model."""
