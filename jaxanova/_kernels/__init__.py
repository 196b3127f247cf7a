"""Pure JAX functions of one response."""
