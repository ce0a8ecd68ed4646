"""The back end in plain JAX, which runs on any device and on several at once."""
