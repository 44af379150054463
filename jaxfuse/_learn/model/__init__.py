"""The filler's model: what it is, how it is learned, and how it is stored."""
