"""From the cells that tell the time to one instant for each row."""
