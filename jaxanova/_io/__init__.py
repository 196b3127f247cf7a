"""Tables and images to arrays, and arrays back to files. No statistics."""
