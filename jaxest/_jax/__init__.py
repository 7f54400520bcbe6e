"""JAX's unstable names, and the general tools for traced programs. Other rooms use these names alone."""

from jaxest._jax.captured import Captured
from jaxest._jax.derivatives import differentiated_as, linear_map, tied, zero_with_derivatives
from jaxest._jax.fingerprint import VERSIONED, Fingerprint, fingerprint
from jaxest._jax.programs import *
from jaxest._jax.tracing import hoist, is_traced, select, split, with_fields
from jaxest._jax.unstable import *
