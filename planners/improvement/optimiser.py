"""SOAP (Vyas and others, 2024): Adam, in the axes along which each layer's gradients are uncorrelated.

Actions are told apart by small differences between values, so the fit must be precise. Plain Adam is slow at that.
"""

import numpy as np

from factored_gym.planners.values.network import Perceptron, Reals

_MOMENTUM, _MEMORY = 0.9, 0.99  # Adam's usual decay of the gradients' mean; and a short one of their squares
_STEPS_PER_AXES = 32  # finding new axes costs as much as a few steps


class Optimiser:
    """Changes a network's layers in place."""

    def __init__(self, network: Perceptron) -> None:
        self.network = network
        self._layers = [_Layer(layer) for layer in network.layers]
        self._n_steps = 0

    def step(self, gradients: list[Reals], rate: float) -> None:
        """One step down these gradients. Each weight moves by about `rate` at most."""
        n = self._n_steps = self._n_steps + 1
        rate *= (1 - _MEMORY**n) ** 0.5 / (1 - _MOMENTUM**n) * min(n / _STEPS_PER_AXES, 1)
        for weights, layer, gradient in zip(self.network.layers, self._layers, gradients, strict=True):
            weights -= rate * layer.direction(gradient)
            if n % _STEPS_PER_AXES == 0:
                layer.find_axes()


class _Layer:
    """The running statistics of one layer's gradients."""

    def __init__(self, weights: Reals) -> None:
        self._left, self._right = (np.eye(size, dtype=weights.dtype) for size in weights.shape)
        self._covariances = [np.zeros((size, size)) for size in weights.shape]
        self._recent: list[Reals] = []
        self._mean = np.zeros_like(weights)
        self._squares = np.zeros_like(weights)

    def direction(self, gradient: Reals) -> Reals:
        self._recent.append(gradient)
        turned = self._left.T @ gradient @ self._right
        self._mean += (1 - _MOMENTUM) * (turned - self._mean)
        self._squares += (1 - _MEMORY) * (turned * turned - self._squares)
        return self._left @ (self._mean / (np.sqrt(self._squares) + np.finfo(gradient.dtype).eps ** 2)) @ self._right.T

    def find_axes(self) -> None:
        """Turn to the eigenvectors of the gradients' covariances, and carry Adam's moments over."""
        rows = np.hstack(self._recent)
        columns = np.vstack(self._recent).T
        for covariance, recent in zip(self._covariances, (rows, columns), strict=True):
            covariance *= _MEMORY ** len(self._recent)
            covariance += recent @ recent.T
        self._recent = []
        left, right = (np.linalg.eigh(covariance)[1].astype(rows.dtype) for covariance in self._covariances)
        to_left = left.T @ self._left
        to_right = self._right.T @ right
        self._mean = to_left @ self._mean @ to_right
        self._squares = np.square(to_left) @ self._squares @ np.square(to_right)
        self._left, self._right = left, right
