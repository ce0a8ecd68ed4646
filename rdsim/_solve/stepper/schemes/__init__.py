"""The time-stepping schemes. Each module lists its own in `STEPPERS`, and is found by lying in this folder."""
