"""Argument checks that the public classes share."""

import inspect
import operator
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# Bytes that a request may take where no setting says otherwise: most of what a Colab machine has.
_MEMORY = 8e9


def concrete(value: Any) -> np.ndarray | None:
    """The value as a NumPy array, or None under `jit` and `vmap`."""
    try:
        return np.asarray(jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value)
    except jax.errors.TracerArrayConversionError:
        return None


def may_be(flag: Any) -> bool:
    """Whether it is true, or is not known, as under `jit`."""
    return (known := concrete(flag)) is None or bool(known)


def real_array(name: str, value: Any) -> Array:
    """Numbers of any kind as a floating array, kept concrete under `jit` if they are."""
    try:
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(value)
            if jnp.issubdtype(array.dtype, jnp.complexfloating):
                raise TypeError("complex input")
            if not jnp.issubdtype(array.dtype, jnp.floating):
                return array.astype(float)
            return array.astype(array.dtype if array.dtype.itemsize >= 4 else jnp.float32)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a real number or an array of them, but is {value!r}.") from error


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """A count that sets array shapes. Floats such as 1e5 pass if they are whole."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"`{name}` sets array shapes, so it cannot be traced. Make it a static argument.")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"`{name}` must be a whole number, but is {value!r}.")
    count = operator.index(value)
    if count < least:
        raise ValueError(f"`{name}` must be {'positive' if least == 1 else f'at least {least}'}, but is {count}.")
    return count


def index(name: str, value: Any, size: int, of: str = "components") -> int:
    if whole_number(name, value, least=0) >= size:
        raise ValueError(f"`{name}` must be below {size}, the number of {of}, but is {value}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    known = concrete(real_array(name, value))
    if known is None:
        raise TypeError(f"`{name}` steers a Python loop, so it cannot be traced. Pass a plain number.")
    if known.ndim or not known > 0:
        raise ValueError(f"`{name}` must be a positive number, but is {value!r}.")
    return float(value)


def memory(what: str, needed: float, remedy: str, limit: float = _MEMORY) -> None:
    """Both are in bytes. `needed` may be too large for a float."""
    if needed > limit:
        raise ValueError(
            f"{what} would need about {Decimal(needed) / 10**9:.3g} GB of memory, above the limit of "
            f"{limit / 1e9:.3g} GB. {remedy}"
        )


def function(name: str, value: Any, arguments: str) -> Callable[..., Any]:
    """A callable of the named arguments, as a pytree that `jax.jit` accepts."""
    if not callable(value):
        raise TypeError(f"`{name}` must be a function {name}({arguments}), but is {value!r}.")
    try:
        signature = inspect.signature(value)
    except (TypeError, ValueError):
        signature = None  # Some built-in callables have none; calling them will tell.
    if signature is not None:
        try:
            signature.bind(*arguments.split(", "))
        except TypeError:
            raise TypeError(
                f"`{name}` must take the arguments ({arguments}), but its signature is {signature}. "
                "Accept them all, even those that it ignores."
            ) from None
    is_leaf = jax.tree_util.all_leaves([value]) and not isinstance(value, eqx.Module)
    return jax.tree_util.Partial(value) if is_leaf else value


def prng_key(key: Any) -> Array:
    """A typed key from either kind of key."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return jnp.asarray(key)
        if key.dtype == jnp.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"`key` must be one JAX random key, such as jax.random.key(0), but is {key!r}.")


def point_shapes(d: int, dtype: Any, components: int | None = None) -> tuple[jax.ShapeDtypeStruct, ...]:
    """Those of `(t, x, y, z, gamma)`."""
    m = () if components is None else (components,)
    return tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in [(), (d,), m, (*m, d), (*m, d, d)])


def output_of(name: str, function: Callable[..., Any], d: int, *arguments: Any) -> Any:
    try:
        return jax.eval_shape(lambda *values: function(*values), *arguments)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX. Use jax.numpy in place of numpy and math, and jnp.where or "
            "jnp.maximum in place of `if` and `max`."
        ) from error
    except Exception as error:
        error.add_note(f"Raised by `{name}`, called at one point of dimension {d}, the length of `x0`.")
        raise


def returns_scalar(name: str, function: Callable[..., Any], d: int, *arguments: Any, hint: str = "") -> None:
    output = _real_output(name, function, d, *arguments)
    if output.size != 1:
        raise ValueError(
            f"`{name}` must return a scalar, but returned shape {output.shape}. It is called at one point "
            f"of dimension {d}, not on a batch: sum over the coordinates, or pick one.{hint}"
        )


def returns_each(name: str, function: Any, d: int, m: int | None, *arguments: Any, shared: bool = True) -> None:
    """One number for each of `m` components; or, if it may be `shared`, one for all."""
    if m is None:
        return returns_scalar(name, function, d, *arguments, hint=" For a system of equations, pass `components`.")
    output = _real_output(name, function, d, *arguments, what="array")
    if output.shape != (m,) and not (output.size == 1 and (shared or m == 1)):
        raise ValueError(
            f"`{name}` must return {'a scalar or ' * shared}shape ({m},), one entry for each of the `components`, but "
            f"returned shape {output.shape}."
        )


def _real_output(name: str, function: Callable[..., Any], d: int, *arguments: Any, what: str = "scalar") -> Any:
    output = output_of(name, function, d, *arguments)
    if not isinstance(output, jax.ShapeDtypeStruct) or jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must return one real {what}, but returned {output!r}.")
    return output


def differentiable(name: str, function: Any, arguments: tuple[int, ...]) -> None:
    """For a `Reading`. Only a loop of unknown length can fail, so no other function is traced for this."""
    if function.uses("while"):
        try:
            jax.eval_shape(jax.grad(function, arguments), *function.shapes)
        except ValueError as error:
            raise TypeError(
                f"`{name}` must be differentiable, and JAX cannot reverse its `while_loop`. Use `jax.lax.scan` or "
                "`fori_loop` with a fixed count, or give its derivative by `jax.lax.custom_root` or `custom_jvp`."
            ) from error
