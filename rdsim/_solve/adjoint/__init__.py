"""A trajectory that JAX can differentiate, forwards and in reverse."""
