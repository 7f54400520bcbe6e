"""A seeded generator of small models and data, with any combination of features.

Every case is this system, in which each feature switches a term on:

    a' = -k a + u + c + 0.8 (t > lag) - 1.5 min(a, cap)        y = a + 0.3 u
    b' = a - 0.7 b                                             w = b

It is linear but for the kink and the bound, so `reference.py` has its exact answers. A case is
built by running the script that it prints.
"""

import dataclasses
import functools

import numpy as np

FEATURES = (
    *("step", "noise", "interpolated", "events", "switch", "kink", "bounds", "settle", "algebraic"),
    *("delay", "track", "censoring", "errors", "prior", "per_run", "arrays", "correlated", "runs"),
    *("gaps", "stamps", "early start", "autocorrelated", "sheet", "variability"),
)
DT = 0.25
SPELLINGS = {
    "minimum": "jnp.minimum({0}, {1})",
    "where": "jnp.where({0} < {1}, {0}, {1})",
    "clip": "jnp.clip({0}, None, {1})",
    "abs": "({0} + {1} - jnp.abs({0} - {1})) / 2",
    "min": "jnp.min(jnp.stack([{0}, {1}]))",
    "table": "{1} + jnp.interp({0} - {1}, *[jnp.array([-99.0, -1, 0])] * 2)",
}


def literal(values):
    return "np.array(" + repr(np.asarray(values).tolist()).replace("nan", "np.nan") + ")"


@dataclasses.dataclass(frozen=True)
class Case:
    seed: int
    features: frozenset
    rows: int = 10
    is_linear: bool = False
    """Whether the kink and the bound lie out of reach."""
    is_even: bool = False
    spare: int = 0
    """Further states, which nothing measures."""
    spelling: str = "minimum"
    units: tuple = (1.0, 1.0, 0.0)
    """Of the states and of the time, and the origin of time."""
    free: tuple = ()
    """What a fit estimates."""

    def __contains__(self, feature):
        return feature in self.features

    def but(self, *, add=(), drop=(), **changes):
        return dataclasses.replace(self, features=self.features - {*drop} | {*add}, **changes)

    def draw(self, purpose):
        return np.random.default_rng([self.seed, *purpose.encode()])

    @functools.cached_property
    def numbers(self):
        """In units of one."""
        random = self.draw("numbers")
        ranges = {"k": (0.4, 1.2), "c": (0.2, 0.5), "gain": (0.6, 1.5), "start": (0.5, 1.5)}
        found = {name: round(random.uniform(*span), 2) for name, span in ranges.items()}
        delays = [0.25, 0.5, 1.0] if "step" in self else [0.5, 0.6, 1.0, 1.37]
        return found | {
            "lag": round(random.uniform(0.6, 2.4), 1) + 0.03,
            "delay": float(random.choice(delays)),
            "cap": 1e3 if self.is_linear else 0.6,
            "floor": -1e3 if self.is_linear else 0.0,
            "reads_root": bool(random.integers(2)),
        }

    @property
    def is_random(self):
        return "noise" in self or "track" in self

    @property
    def varies(self):
        """Whether `c` varies between runs, with an sd of 0.2. Limits leave no exact likelihood."""
        return "variability" in self and not self.features & {"per_run", "censoring"}

    @property
    def drifts(self):
        """Whether the errors of `w` are autocorrelated, over a time of 0.8."""
        return "autocorrelated" in self and "correlated" not in self

    @property
    def sensors(self):
        return np.array([[0.01, 0.006], [0.006, 0.0225]]) * (
            1 if "correlated" in self else np.eye(2)
        )

    def table(self, run=0):
        """The columns of a run, in units of one. `y` and `w` are plausible, but not drawn."""
        random, count = self.draw(f"run {run}"), self.rows - 2 * run
        steps = np.full(count, 1) if self.is_even else random.integers(1, 5, count)
        steps[0] = 2 * ("early start" in self) // (1 + self.is_even)
        repeated = (random.uniform(size=count) < 0.3) & (np.arange(count) > 0) & ("stamps" in self)
        time = DT * np.cumsum(np.where(repeated, 0, steps))
        u = np.round(random.uniform(-2.5 if "bounds" in self else -1, 2, count), 2)
        for row in np.flatnonzero(repeated) if "interpolated" in self else ():
            u[row] = u[row - 1]
        y, w = np.round(random.normal(1, 0.3, (2, count)), 3)
        dose = np.where(
            random.uniform(size=count) < 0.35, np.round(random.uniform(0.5, 2, count), 1), np.nan
        )
        dose[1] = 1.0
        if "gaps" in self:
            y, w = np.where(random.uniform(size=(2, count)) < 0.3, np.nan, [y, w])
            u[1:-1] = np.where(random.uniform(size=count - 2) < 0.3, np.nan, u[1:-1])
        w = np.where(repeated & self.drifts, np.nan, w)
        columns = {"time": time, "u": u, "y": y, "w": w}
        return columns | ({"dose": dose} if "events" in self else {})

    def censored(self, table):
        """The lower values of `y` become limits."""
        if "censoring" not in self:
            return table
        limit = np.round(np.nanquantile(table["y"], 0.3), 3)
        return table | {"y": np.maximum(table["y"], limit), "below": table["y"] < limit}

    def data_script(self, table):
        (size, second, origin), shown = self.units, np.exp if "errors" in self else np.asarray
        columns = {name: size * table[name] for name in ("u", "dose") if name in table}
        columns |= {name: size * shown(table[name]) for name in "yw"}
        listed = "".join(f"\n    {name!r}: {literal(values)}," for name, values in columns.items())
        options = [f"t0={origin}"] + ["interpolate='u'"] * ("interpolated" in self)
        options += [f"below={{'y': {literal(table['below'])}}}"] if "below" in table else []
        time = literal(origin + second * table["time"])
        sheet = f"._with_constants({{'start': {size * self.numbers['start']}}})" * ("sheet" in self)
        return f"je.Data({time}, {{{listed}\n}}, {', '.join(options)}){sheet}"

    def model_script(self):
        n, (size, second, origin) = self.numbers, self.units
        a, b = ("x.x[0]", "x.x[1]") if "arrays" in self else ("x.a", "x.b")

        def states(first, other):
            return (
                f"'x': jnp.stack([{first}, {other}])"
                if "arrays" in self
                else f"'a': {first}, 'b': {other}"
            )

        terms, roots = {}, {}
        if "switch" in self:
            terms["pulse"] = f"jnp.where(t - {origin} > p.lag, {0.8 * size}, 0.0)"
        if "kink" in self:
            terms["uptake"] = "-1.5 * " + f"({SPELLINGS[self.spelling].format(a, 'p.cap')})"
        source = a
        if "algebraic" in self:  # The other root of `free` lies beyond a pole.
            total = "x.free + x.free / (0.01 + x.free)"
            roots = {name: f"x.{name} - {term}" for name, term in terms.items()}
            roots["free"] = f"{total} - jnp.exp(3 * jnp.tanh({a} / {2 * size}) * 2 - 3)"
            terms = {name: f"x.{name}" for name in terms}
            if n["reads_root"]:
                source = f"{2 * size} * jnp.arctanh(jnp.log({total}) / 6 + 0.5)"
        rates = [" + ".join([f"-p.k * {a} + u.u + p.c", *terms.values()]), f"{source} - 0.7 * {b}"]
        rates = [f"({rate}) / {second}" for rate in rates]
        spare = ", 'spare': {}" if self.spare else ""
        if "step" in self:
            rates = [f"{x} + {DT * second} * {rate}" for x, rate in zip((a, b), rates, strict=True)]
        moves = f"lambda t, x, u, p: {{{states(*rates)}{spare.format('-0.5 * x.spare')}}}"
        outputs = f"{a} + 0.3 * u.u", b
        if "errors" in self:
            outputs = [f"{size} * jnp.exp(({output}) / {size})" for output in outputs]

        def number(name, value):
            if name not in self.free:
                return repr(value)
            options = ", lower=0" * (name == "k") + ", per_run=True" * (
                name == "c" and "per_run" in self
            )
            options += f", prior=je.Normal({0.8 * value!r}, 0.05)" * (
                name == "k" and "prior" in self
            )
            return f"je.Param({value!r}{options})"

        params = {name: n[name] * size for name in ("c", "start", "cap")}
        params["start"] *= 2 if "sheet" in self else 1
        params |= {"k": n["k"], "gain": n["gain"], "lag": n["lag"] * second}
        means = "p.start + 2 * p.c", repr(0.5 * size)
        starts = {"x": (f"jnp.stack([{', '.join(means)}])", "np.array([0.3, 0.2])")}
        starts = starts if "arrays" in self else {"a": (means[0], 0.3), "b": (means[1], 0.2)}
        initial = [
            f"{name!r}: "
            + (
                f"je.Normal(lambda p: {mean}, {sd} * {size})"
                if "noise" in self
                else f"lambda p: {mean}"
            )
            for name, (mean, sd) in starts.items()
        ]
        initial += [f"{name!r}: {4.0 if name == 'free' else size}" for name in roots]
        initial += [f"'spare': je.Normal(np.ones({self.spare}), 1.0)"] * bool(self.spare)
        unit = 1 if "errors" in self else size
        y, w = (number(name, sd * unit) for name, sd in (("y", 0.1), ("w", 0.15)))
        w = f"je.Autocorrelated({w}, time={0.8 * second})" if self.drifts else w
        sds, floor = f"'y': {y}, 'w': {w}", number("floor", n["floor"] * size)
        arguments = {
            "step" if "step" in self else "drift": moves,
            "observe": "lambda t, x, u, p: {{'y': {}, 'w': {}}}".format(*outputs),
            "initial": f"{{{', '.join(initial)}}}",
            "inputs": "['u']",
            "params": "{" + ", ".join(f"{k!r}: {number(k, v)}" for k, v in params.items()) + "}",
            "measurement_noise": f"{{{sds}}}",
        }
        root = size * (DT if "step" in self else 1 / second) ** 0.5
        jump = states(f"{a} + p.gain * u.dose + 0.5 * p.c", b)
        optional = {
            "step": {"dt": DT * second},
            "correlated": {
                "measurement_noise": f"je.Covariance(['y', 'w'], {literal(self.sensors * unit**2)})"
            },
            "noise": {"process_noise": f"{{{states(0.3 * root, 0.1 * root)}}}"},
            "events": {"events": f"{{'dose': lambda t, x, u, p: {{{jump}}}}}"},
            "bounds": {"bounds": f"{{{'x' if 'arrays' in self else 'a'!r}: ({floor}, None)}}"},
            "settle": {"settle": {"u": 1.0 * size}},
            "delay": {"delay": {"u": n["delay"] * second}},
            "algebraic": {
                "algebraic": "lambda t, x, u, p: {"
                + ", ".join(f"{k!r}: {v}" for k, v in roots.items())
                + "}"
            },
        }
        for feature in optional.keys() & self.features:
            arguments |= optional[feature]
        arguments |= {"variability": {"c": 0.2 * size}} if self.varies else {}
        listed = "".join(f"\n    {name}={arguments[name]}," for name in sorted(arguments))
        script = f"model = je.Model({listed}\n)\n"
        return script + f"model = je.track(model, 'c', sd={0.2 * size})\n" * ("track" in self)

    def script(self):
        imports = "import jax.numpy as jnp\nimport numpy as np\n\nimport jaxest as je\n\n"
        data = self.data_script(self.censored(self.table()))
        return f"{imports}{self.model_script()}data = {data}\n"

    @functools.cached_property
    def _built(self):
        exec(compile(self.script(), "<case>", "exec"), names := {})
        return names

    @property
    def model(self):
        return self._built["model"]

    def data(self, table=None):
        return self._built["data"] if table is None else eval(self.data_script(table), self._built)

    def states(self, named):
        """`a`, `b` and any tracked `c` of a result, along the last axis and in units of one."""
        names = ["x[0]", "x[1]"] if "arrays" in self else ["a", "b"]
        return np.stack([named[n] for n in names + ["c"] * ("track" in self)], -1) / self.units[0]
