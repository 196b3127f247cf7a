"""Pure JAX functions that treat each response apart from the others."""
