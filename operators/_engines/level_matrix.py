"""What a multigrid cycle asks of a matrix, square or not."""

from collections.abc import Callable

from stepsizes.operators._arrays import Array, Space


class LevelMatrix:
    """An engine may fuse `combine`, which does every operation, into one pass.

    A result may be a work vector. That of `relax` lasts through one more call of `relax`, and any
    other until the next call but `relax`.
    """

    def __init__(self, product: Callable[[Array], Array], space: Space) -> None:
        self._product, self._space = product, space

    def weights(self, values: Array) -> Array:
        """Real values of the host, one for each row, as `relax` takes them."""
        return self._space.convert(values, "weights")

    def combine(self, onto: Array, step: float, weights: Array, b: Array, x: Array) -> Array:
        """Return ``onto + step * weights * (b - A x)``, without the terms that are None.

        Without `b` the sign of A x is positive, and without `weights` the step is 1.
        """
        y = b if x is None else self._product(x) if b is None else b - self._product(x)
        y = y if weights is None else step * weights * y
        return y if onto is None else onto + y

    def product(self, x: Array) -> Array:
        """Return A x."""
        return self.combine(None, 1.0, None, None, x)

    def add_product(self, y: Array, x: Array) -> Array:
        """Return y + A x."""
        return self.combine(y, 1.0, None, None, x)

    def residual(self, b: Array, x: Array) -> Array:
        """Return b - A x."""
        return self.combine(None, 1.0, None, b, x)

    def relax(self, x: Array, step: float, weights: Array, b: Array) -> Array:
        """Return ``x + step * weights * (b - A x)``. None stands for a zero `x`."""
        return self.combine(x, step, weights, b, x)
