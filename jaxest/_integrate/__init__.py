"""One step of an ODE solver, and the control of steps over an interval."""
