"""POD with a Gaussian process, as the scikit-learn guides would lead one to write it."""

from __future__ import annotations

import warnings
from typing import Self

import numpy as np
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from .base import Peer


class NewcomerGP(Peer):
    """PCA to 99.99% of the variance and an ARD RBF on all inputs. Ignores periods and volumes."""

    def _regress(self, x: np.ndarray, y: np.ndarray, normalize: bool) -> Pipeline:
        kernel = ConstantKernel() * RBF(np.ones(x.shape[1]), (0.1, 1e3)) + WhiteKernel(
            1e-5, (1e-10, 1.0)
        )
        gp = GaussianProcessRegressor(
            kernel, normalize_y=normalize, n_restarts_optimizer=5, random_state=self.seed
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return make_pipeline(StandardScaler(), gp).fit(x, y)

    def fit(self, z: np.ndarray, b: np.ndarray, fields: np.ndarray, fluxes: np.ndarray) -> Self:
        """Fit one GP to the PCA coefficients and one to the fluxes, by marginal likelihood."""
        self._pca = PCA(0.9999, svd_solver="full")
        coefficients = self._pca.fit_transform(fields)
        # One scale for all modes: scaled one by one, the roughest would set the kernel.
        self._scale = coefficients.std()
        self._field = self._regress(np.hstack([z, b]), coefficients / self._scale, normalize=False)
        self._flux = self._regress(np.hstack([z, b]), fluxes, normalize=True)
        return self

    def predict_field(self, z: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The fields."""
        coefficients = self._scale * self._field.predict(np.hstack([z, b]))
        return self._pca.inverse_transform(coefficients.reshape(len(b), -1))

    def predict_flux(self, z: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fluxes and their posterior standard deviations."""
        mean, std = self._flux.predict(np.hstack([z, b]), return_std=True)
        return mean.reshape(len(b), -1), std.reshape(len(b), -1)
