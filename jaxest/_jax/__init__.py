"""JAX's unstable names, and the tools for traced programs. Other rooms use these names alone."""

from jaxest._jax.black_boxes import differentiable, is_black_box, lacks_derivatives
from jaxest._jax.captured import Captured
from jaxest._jax.control import choose, cond, numpy_for, while_loop
from jaxest._jax.derivatives import (
    differentiated_as,
    linear_map,
    nan_unless,
    tied,
    without_derivatives,
    zero_with_derivatives,
)
from jaxest._jax.fingerprints import VERSIONED, Fingerprint, fingerprint
from jaxest._jax.programs import (
    HOME,
    MOVES,
    Atom,
    Program,
    author_of,
    equations_in,
    evaluate_equation,
    excerpt,
    frames_of,
    inner_programs,
    is_real,
    opened,
    program_of,
    rebind,
    scan_counts,
    unrolled,
    variables,
    walk,
)
from jaxest._jax.tracing import (
    AnyArray,
    Static,
    hoist,
    is_traced,
    select,
    split,
    stops_at_nan,
    with_fields,
)
from jaxest._jax.unstable import (
    ClosedJaxpr,
    Equation,
    Jaxpr,
    Literal,
    Lowering,
    SymbolicZero,
    Tracer,
    Var,
    define_primitive,
    deserialised,
    eval_context,
    eval_jaxpr,
    ffi_call,
    jax_option,
    jax_options,
    jaxpr_as_fun,
    make_user_context,
    moving_jvp,
    pruned,
    pycapsule,
    register_ffi_target,
    serialised,
    under_transformation,
    with_xla_attributes,
)
