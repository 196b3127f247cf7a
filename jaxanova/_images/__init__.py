"""Image files to arrays, and arrays back to images. No statistics."""
