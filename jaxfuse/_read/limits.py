"""The most that is read, or smoothed with a model file. Each is checked in advance."""

TABLE_BYTES = 256 * 2**20  # Of a file, and of what it unpacks to.
MODEL_BYTES = 8 * 2**20
ROWS = 2_000_000  # Lines of a table.
STATES = 128  # In one model of a model file. Its channels and noises have limits that follow.
COVARIANCE_ENTRIES = 200_000_000  # Rows times the square of the states and channels.


def check_size(size: int = 0, rows: int = 0) -> None:
    """Stop at a table of too many bytes or lines."""
    if size > TABLE_BYTES:
        limit = TABLE_BYTES // 2**20
        raise ValueError(f"unpacked, the file is larger than the limit of {limit} MB. Split it.")
    if rows > ROWS + 1:
        raise ValueError(f"the file has more than the limit of {ROWS:,} rows. Split it.")
