"""Data sets for the regression experiments, and the problems made from them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import entr, expit
from sklearn import datasets
from sklearn.preprocessing import PolynomialFeatures, scale

from osop_jax.io import read_libsvm

LOSSES = ("lasso", "logistic")


class Dataset(NamedTuple):
    """A matrix in CSR form and labels ±1. With more classes, the first stands against the rest."""

    name: str
    A: Any
    y: np.ndarray
    classes: int

    def natural(self) -> Any:
        """The matrix as a user would hold it: dense if over 30% of its entries are stored."""
        return self.A.toarray() if self.A.nnz > 0.3 * np.prod(self.A.shape) else self.A

    def normalised(self, how: str) -> "Dataset":
        """With unit "rows" or unit "columns", or as it is for "none"."""
        if how == "none":
            return self
        norms = np.sqrt(np.ravel(self.A.multiply(self.A).sum(axis=int(how == "rows"))))
        scale = scipy.sparse.diags_array(1 / np.where(norms > 0, norms, 1))
        return self._replace(A=(scale @ self.A if how == "rows" else self.A @ scale).tocsr())

    def tau_max(self, loss: str) -> float:
        """The least τ at which the solution is zero."""
        return float(np.abs(self.A.T @ self.y).max()) / (1 if loss == "lasso" else 2 * len(self.y))

    def objective(self, loss: str, tau: float, x: Any) -> float:
        """The objective at `x`, worked out apart from any solver."""
        x = np.ravel(x)
        z = self.A @ x
        if loss == "lasso":
            return float(np.sum((z - self.y) ** 2) / 2 + tau * np.abs(x).sum())
        return float(np.logaddexp(0, -self.y * z).mean() + tau * np.abs(x).sum())

    def lower_bound(self, loss: str, tau: float, x: Any) -> float:
        """The value of a feasible dual point made from `x`. No objective is lower."""
        z = self.A @ np.ravel(x)
        slope = z - self.y if loss == "lasso" else -self.y * expit(-self.y * z) / len(z)
        dual = slope / max(1, np.abs(self.A.T @ slope).max() / tau)
        if loss == "lasso":
            return float(-dual @ (dual / 2 + self.y))
        p = -self.y * dual * len(z)
        return float(np.mean(entr(p) + entr(1 - p)))


def _dataset(name: str, A: Any, labels: np.ndarray) -> Dataset:
    classes = np.unique(labels)
    positive = classes[-1] if len(classes) == 2 else classes[0]
    A = scipy.sparse.csr_array(A, dtype=float)
    A.eliminate_zeros()
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return Dataset(name, A, np.where(labels == positive, 1.0, -1.0), len(classes))


def polynomial() -> Iterator[Dataset]:
    """scikit-learn's own sets, with all products of up to two or three features, standardised."""
    A, progression = datasets.load_diabetes(return_X_y=True)
    diabetes = A, progression > np.median(progression)
    pixels, digit = datasets.load_digits(return_X_y=True)
    wine = datasets.load_wine(return_X_y=True)
    for name, (A, labels), degree in [
        ("wine", wine, 2),
        ("wine", wine, 3),
        ("diabetes", diabetes, 2),
        ("diabetes", diabetes, 3),
        ("breast-cancer", datasets.load_breast_cancer(return_X_y=True), 2),
        ("digits-parity", (pixels, digit % 2), 2),
    ]:
        products = PolynomialFeatures(degree, include_bias=False).fit_transform(scale(A))
        yield _dataset(f"{name}-degree-{degree}", scale(products), labels)


def load(folder: Path | None, only: Sequence[str] = ()) -> Iterator[Dataset]:
    """The LIBSVM files in a folder, smallest first; with no folder, scikit-learn's own sets."""
    if folder is None:
        yield _dataset("wine", *datasets.load_wine(return_X_y=True))
        A, progression = datasets.load_diabetes(return_X_y=True)
        yield _dataset("diabetes-progression", A, progression > np.median(progression))
        yield _dataset("breast-cancer-diagnostic", *datasets.load_breast_cancer(return_X_y=True))
        A, digit = datasets.load_digits(return_X_y=True)
        yield _dataset("digits-parity", A[:1000], digit[:1000] % 2)
        yield _dataset("digits-3-8", A[digit % 5 == 3], digit[digit % 5 == 3])
        return
    if not folder.is_dir():
        raise SystemExit(f"{folder} is not a folder. Name one that holds LIBSVM files.")
    for path in sorted(filter(Path.is_file, folder.iterdir()), key=lambda p: p.stat().st_size):
        name = path.stem if path.suffix in (".gz", ".bz2", ".xz") else path.name
        if not only or name in only:
            yield _dataset(name, *read_libsvm(path))
