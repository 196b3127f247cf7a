"""The error models: how uncertain the answer to a question is."""
