"""The definitions, solved by general-purpose optimisers: slow, and independent of the library."""

import numpy as np
from scipy import optimize, special


def _tilted(g):
    def loss(lam):
        return special.logsumexp(-g @ lam, b=1 / len(g)), -special.softmax(-g @ lam) @ g

    return optimize.minimize(loss, np.zeros(g.shape[1]), jac=True, tol=1e-13)


def inner(g, method):
    """Return max over λ of Q."""
    g = np.linalg.qr(g)[0] * np.sqrt(len(g))
    if method == "cue":
        return g.mean(axis=0) @ g.mean(axis=0) / 2
    if method == "et":
        return -_tilted(g).fun
    if method == "etel":
        # This value is not stationary in λ, so λ needs more digits than a minimiser gives.
        lam = optimize.root(lambda lam: special.softmax(-g @ lam) @ g, _tilted(g).x, tol=1e-14).x
        return -np.log(len(g) * special.softmax(-g @ lam)).mean()

    def loss(lam):
        shifted = np.maximum(1 + g @ lam, 1e-12)
        return -np.log(shifted).mean(), -(g / shifted[:, None]).mean(axis=0)

    return -optimize.minimize(loss, np.zeros(g.shape[1]), jac=True, tol=1e-13).fun


def profile(moments, start, method="el"):
    """Return the minimiser of 2nQ and its value, for moments that are a function of θ alone."""

    def statistic(theta):
        g = moments(theta)
        return 2 * len(g) * inner(g, method)

    found = optimize.minimize(statistic, start, method="BFGS", jac="3-point", tol=1e-7)
    return found.x, found.fun


def differences(function, point, step=1e-5):
    """Central differences, with the argument's axis last."""
    steps = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in steps], -1)
