"""Results to a folder and back."""
