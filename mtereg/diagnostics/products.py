"""A search for the squares, cubes and pairwise products that a fitted model leaves out.

`AddedTerms` tests a few named terms, which it holds whole. This search screens every product from
the columns' cross-products, a block of rows at a time, so it suits many rows and many columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mtereg.arrays import BoolArray, FloatArray
from mtereg.inference.sampling import Sampling
from mtereg.numerics.blocks import row_blocks
from mtereg.numerics.linalg import symmetric_pseudo_inverse
from mtereg.numerics.regressors import Regressors
from mtereg.propensity.series import Polynomial, Product

_MAX_TESTED = 20  # products that are tested in full, which bounds the cost
_SCREEN = 0.7  # of the critical value; the screen understates a product that the columns predict
_SIZE = 0.05  # the chance of any false find for each residual, by Bonferroni's correction


@dataclass(frozen=True, eq=False)
class ProductSearch:
    """Score tests of the products of a model's columns.

    Attributes:
        regressors: The model's constant and columns.
        allowed: Whether two columns may be multiplied; on the diagonal, squared and cubed.
        size: The chance of any false find.
    """

    regressors: Regressors
    allowed: BoolArray
    size: float = _SIZE

    def significant(
        self,
        residuals: FloatArray,
        information: FloatArray,
        sampling: Sampling,
        min_partial: tuple[float, ...] = (0,),
    ) -> Polynomial | None:
        """The products that a score test finds in any row of `residuals`, the largest t first.

        `information` weights the regression of each product on the model's columns.
        `min_partial` is the partial correlation that a product needs with each residual.
        """
        if not (count := np.triu(self.allowed).sum() + np.trace(self.allowed)):
            return None
        regressors, weights = self.regressors, sampling.weight_vector()
        critical = -special.ndtri(self.size / 2 / count)
        sums = (weights[rows] @ regressors.raw(rows) for rows in regressors.row_blocks())
        centres = sum(sums, np.zeros(len(self.allowed))) / sampling.nobs
        products = self._screen(residuals * weights, centres, _SCREEN * critical)
        if not products:
            return None
        screened = Polynomial(centres, products)
        t_squared = self._t_squared(screened, residuals, information, sampling, min_partial)
        found = tuple(products[j] for j in np.argsort(-t_squared) if t_squared[j] > critical**2)
        return Polynomial(centres, found) if found else None

    def columns(self, polynomial: Polynomial) -> FloatArray:
        """The values of the polynomial's products."""
        values = np.empty((self.regressors.nobs, len(polynomial.products)), order="F")
        for rows in self.regressors.row_blocks():
            values[rows] = self._rows(polynomial, rows)
        return values

    def _rows(self, polynomial: Polynomial, rows: slice) -> FloatArray:
        return polynomial(self.regressors.raw(rows))[:, len(self.allowed) :]

    def _t_squared(
        self,
        polynomial: Polynomial,
        residuals: FloatArray,
        information: FloatArray,
        sampling: Sampling,
        min_partial: tuple[float, ...],
    ) -> FloatArray:
        """Each product's largest squared t statistic, net of the columns and with any clusters."""
        regressors, weights, count = self.regressors, sampling.weight_vector(), len(residuals)
        width = len(polynomial.products)
        cross, means, spreads = (np.zeros((k, width)) for k in (regressors.width, count, 1))
        for rows in regressors.row_blocks():
            values = self._rows(polynomial, rows)
            cross += regressors.rows(rows).T @ (values * information[rows, None])
            means += residuals[:, rows] * weights[rows] @ values / sampling.nobs
            spreads += information[rows] @ values**2
        slopes = symmetric_pseudo_inverse(regressors.gram(information))[0] @ cross
        spreads = (spreads - (slopes * cross).sum(axis=0)) / sampling.nobs
        large = (
            means**2 >= spreads * (np.square(min_partial) * sampling.mean(residuals.T**2))[:, None]
        )

        def scores(rows: slice) -> FloatArray:
            net = self._rows(polynomial, rows) - regressors.rows(rows) @ slopes
            return np.hstack([net * residual[rows, None] for residual in residuals])

        variances = np.diag(sampling.covariance(scores)).reshape(count, width)
        return (large * _ratio(means**2, variances)).max(axis=0)

    def _screen(
        self, residuals: FloatArray, centres: FloatArray, critical: float
    ) -> tuple[Product, ...]:
        """The products with the largest t statistics, from cross-products of the columns alone."""
        used = np.flatnonzero(self.allowed.any(axis=0))
        # Row i of each sum holds column i times every column, and then its cube.
        sums, squares = np.zeros((2, len(residuals), len(used), len(used) + 1))
        for rows in row_blocks(self.regressors.nobs, len(centres)):
            centred = self.regressors.raw(rows)[:, used] - centres[used]
            squared = centred**2
            for k, residual in enumerate(residuals[:, rows, None]):
                once, twice = centred * residual, squared * residual**2
                sums[k] += np.c_[once.T @ centred, np.einsum("ij,ij->j", once, squared)]
                squares[k] += np.c_[twice.T @ squared, np.einsum("ij,ij->j", twice, squared**2)]
        allowed = self.allowed[np.ix_(used, used)]
        t_squared = _ratio(sums**2, squares).max(axis=0)
        t_squared *= np.c_[np.triu(allowed), np.diag(allowed)]
        count = min(_MAX_TESTED, int((t_squared > critical**2).sum()))
        order = np.argsort(-t_squared, axis=None)[:count]
        places = used.tolist()
        return tuple(
            (places[i], places[j]) if j < len(used) else (places[i],) * 3
            for i, j in zip(*np.unravel_index(order, t_squared.shape), strict=True)
        )


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    return top / np.where(bottom > 0, bottom, np.inf)
