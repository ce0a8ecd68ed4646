"""What every back end is given: a stencil, its graph of scalar operations, and sequences of stages."""
