"""Find the readings that cannot be trusted, with medians and no model, before any is learned."""
