"""Tables of times, inputs and measurements, and the files they come from."""
