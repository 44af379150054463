"""The paper's constructions: normalisation, all-pass extension, reversal and the two filters."""
