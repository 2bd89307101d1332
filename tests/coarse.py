"""An accelerator's matrix product, on the CPU."""

import functools

import jax

BITS = {"bfloat16": 7, "TF32": 10, "float32": 23}


@functools.cache
def product(kind):
    """a @ b for a matrix a, with the inputs of every product rounded, backwards too."""

    @jax.custom_vjp
    def times(a, b):
        a, b = (jax.lax.reduce_precision(x, 8, BITS[kind]) for x in (a, b))
        return a @ b

    def backwards(inputs, cotangent):
        a, b = inputs
        left, right = (x.reshape(len(x), -1) for x in (cotangent, b))
        return times(left, right.T), times(a.T, cotangent)

    times.defvjp(lambda a, b: (times(a, b), (a, b)), backwards)
    return times
