"""The most that the command line takes on. Each is checked before the memory for it is taken."""

TABLE_BYTES = 256 * 2**20  # Of a file, and of what it unpacks to.
MODEL_BYTES = 8 * 2**20
ROWS = 2_000_000  # Lines of a table, and on an --every grid.
STATES = 128  # In one model of a model file. Its channels and noises have limits that follow.
COVARIANCE_ENTRIES = 200_000_000  # Rows times the square of the states and channels.
