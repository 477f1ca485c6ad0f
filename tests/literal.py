"""Algorithms 1 and 3 line by line, on a dense Jacobian: the reference for the optimised code."""

import math

import torch


def literal_iterates(residual, project, x, accelerated=True, inner_limit=100):
    """Yield (x, λ, rejections, inner iterations) after each success, as in Section 7.2."""
    factor, eta, rejections, inner = 1.0, 1.0, 0, 0
    inner_loop = _algorithm_3 if accelerated else _algorithm_1
    while True:
        value, jacobian = residual(x), torch.func.jacrev(residual)(x)
        damping = factor * float(value.norm())

        def model(y, x=x, value=value, jacobian=jacobian, damping=damping):
            linear = value + jacobian @ (y - x)
            height = 0.5 * linear.dot(linear) + 0.5 * damping * (y - x).dot(y - x)
            return height, jacobian.T @ linear + damping * (y - x)

        goal = damping * float(value.norm())
        trial, eta, count = inner_loop(model, project, x, eta, damping, goal, inner_limit)
        inner += count
        if 0.5 * residual(trial).square().sum() <= model(trial)[0]:
            x, factor = trial, max(0.9 * factor, 1e-10)
            yield x, damping, rejections, inner
            rejections = inner = 0
        else:
            factor, rejections = 2 * factor, rejections + 1


def _is_majorized(model, y, z, eta):
    height, gradient = model(y)
    return model(z)[0] <= height + gradient.dot(z - y) + eta / 2 * (z - y).dot(z - y)


def _algorithm_1(model, project, x, eta, damping, goal, limit):
    t = 0
    while True:
        y = project(x - model(x)[1] / eta)
        if not _is_majorized(model, x, y, eta):
            eta *= 2
            continue
        mapping, x, t = eta * (y - x).norm(), y, t + 1
        if t == limit or mapping <= goal:
            return x, eta, t


def _algorithm_3(model, project, x, eta, damping, goal, limit):
    eta, before, theta_before, t = max(eta, damping), x, 1.0, 0
    while True:
        theta = math.sqrt(damping / eta)
        y = x + theta * (1 - theta_before) / (theta_before * (1 + theta)) * (x - before)
        z = project(y - model(y)[1] / eta)
        if not _is_majorized(model, y, z, eta):
            eta *= 2
        elif model(z)[0] > model(x)[0]:
            before, theta_before = x, 1.0
        else:
            mapping = eta * (z - y).norm()
            before, x, theta_before, t = x, z, theta, t + 1
            eta = max(0.9 * eta, damping)
            if t == limit or mapping <= goal:
                return x, eta, t
