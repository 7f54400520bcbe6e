"""The wrappers that say what a number in a model means."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxest._errors import InputError


@dataclasses.dataclass(frozen=True)
class Normal:
    """A normal distribution: an uncertain initial state, or a prior.

    Args:
        mean: A number or an array; in `initial`, also a `Param`.
        sd: The standard deviation, likewise. A number serves every entry of an array.
    """

    mean: Any
    sd: Any


@dataclasses.dataclass(frozen=True)
class LogNormal:
    """A prior on a positive number whose natural logarithm is `Normal(mean, sd)`."""

    mean: Any
    sd: Any


@dataclasses.dataclass(frozen=True)
class Autocorrelated:
    """A measurement error that drifts: errors a time `d` apart correlate by `exp(-d / time)`.

    Args:
        sd: The standard deviation of each error: a number, an array or a `Param`.
        time: The correlation time, likewise. With 0, the errors are independent.
    """

    sd: Any
    _: dataclasses.KW_ONLY
    time: Any


@dataclasses.dataclass(frozen=True, eq=False)
class Param:
    """A number, array or pytree to be estimated.

    Args:
        value: Where the fit starts.
        lower: The least value allowed; an array gives one bound per entry. For a standard
            deviation it defaults to 0.
        upper: The greatest value allowed.
        prior: A `Normal`, a `LogNormal`, or a function from the value to its log-density. It
            is a density in the parameter's natural units.
        per_run: Whether each run of a joint fit gets a value of its own.
    """

    value: Any
    _: dataclasses.KW_ONLY
    lower: Any = None
    upper: Any = None
    prior: Any = None
    per_run: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class TabledParam(Param):
    """A `Param` with what else a PEtab table can say of it.

    Attributes:
        logarithmic: Whether its prior, flat or not, is a density of its logarithm.
        starts: What to draw starts from, by its `quantiles(shares, lower, upper)`.
    """

    logarithmic: bool = False
    starts: Any = None


@dataclasses.dataclass(frozen=True)
class OfInputs:
    """A part of `initial` that is a function of `(u, p)`, with the inputs at the start."""

    function: Callable[..., Any]

    def __call__(self, u: Any, p: Any) -> Any:
        return self.function(u, p)


@dataclasses.dataclass(frozen=True)
class Resetting:
    """A drift whose states also jump by themselves.

    Attributes:
        drift: It has to hold every comparison that can set off a jump, so that those are located.
        reset: Like an event, but applied at each row and past each switch. Applied again at once,
            it must change nothing.
    """

    drift: Callable[..., Any]
    reset: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.drift(*arguments)


@dataclasses.dataclass(frozen=True)
class Covariance:
    """Correlated noise.

    Args:
        names: The states or outputs along the matrix's axes. An array takes as many rows as it
            has entries; a single entry is named like `"C[3]"`.
        matrix: A symmetric positive semi-definite matrix of variances and covariances, or a
            `Param` that holds a positive definite one.
    """

    names: Sequence[str]
    matrix: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", name_tuple("The names of a Covariance", self.names))


def name_tuple(what: str, names: Any) -> tuple[str, ...]:
    """Distinct, non-empty strings; a lone string counts as one name."""
    try:
        result = (names,) if isinstance(names, str) else tuple(names)
    except TypeError:
        raise InputError(f"{what} must be a list of names, not {names!r}.") from None
    for index, name in enumerate(result):
        if not isinstance(name, str) or not name:
            raise InputError(f"{what} must be non-empty strings, but one is {name!r}.")
        if name in result[:index]:
            raise InputError(f"{what} hold {name!r} twice.")
    return tuple(map(str, result))
