"""The lean passes over one tile of paths: forward, then backward with the same gains."""
