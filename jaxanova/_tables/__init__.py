"""Table files to frames, and matching by label. No statistics."""
