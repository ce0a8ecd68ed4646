"""From a case to its solution: equilibria, initial states, operators, steppers and the integrator."""
