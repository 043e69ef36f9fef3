"""The other libraries, each run in a process of its own. Prints one JSON line.

peers.py fit PEER TRAIN TEST KERNEL                    train and score; the target is the last column
peers.py gradient gpytorch|lapack TABLE ROWS EXPERTS   time one summed likelihood and gradient (SE, float64)
"""

import json
import os
import sys
import time
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Array = NDArray[np.float64]
Predictor = Callable[[Array], tuple[Array, Array | None]]
TIMED_STEPS = 3
SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}


def torch_modules() -> tuple[Any, Any]:
    import torch

    # This GPyTorch decorates with torch.jit.script, which this torch no longer has.
    if not hasattr(torch.jit, "script"):
        vars(torch.jit)["script"] = lambda function: function
    import gpytorch

    return torch, gpytorch


def vecchia(x: Array, y: Array, kernel: str) -> Predictor:
    """GPBoost's Vecchia approximation, with its own defaults."""
    import gpboost

    family = {"cov_function": "matern_ard", "cov_fct_shape": SMOOTHNESS.get(kernel)}
    model = gpboost.GPModel(
        gp_coords=x, gp_approx="vecchia", **({"cov_function": "gaussian_ard"} if kernel == "se" else family)
    )
    model.fit(y=y)

    def predict(points: Array) -> tuple[Array, Array]:
        found = model.predict(gp_coords_pred=points, predict_var=True, predict_response=True)
        return found["mu"], found["var"]

    return predict


def svgp(x: Array, y: Array, kernel: str) -> Predictor:
    """GPyTorch's variational GP in float32: 512 inducing points, 1,000 Adam steps on batches of 1,024."""
    torch, gp = torch_modules()
    torch.manual_seed(0)
    inputs, targets = torch.from_numpy(x).float(), torch.from_numpy(y).float()
    family = gp.kernels.RBFKernel if kernel == "se" else partial(gp.kernels.MaternKernel, SMOOTHNESS[kernel])

    class Sparse(gp.models.ApproximateGP):  # type: ignore[name-defined, misc]
        def __init__(self) -> None:
            inducing = inputs[torch.randperm(len(inputs))[:512]]
            posterior = gp.variational.CholeskyVariationalDistribution(len(inducing))
            super().__init__(gp.variational.VariationalStrategy(self, inducing, posterior))
            self.level = gp.means.ConstantMean()
            self.kernel = gp.kernels.ScaleKernel(family(ard_num_dims=x.shape[1]))
            self.noise = gp.likelihoods.GaussianLikelihood()

        def forward(self, points: Any) -> Any:
            return gp.distributions.MultivariateNormal(self.level(points), self.kernel(points))

    model = Sparse()
    bound, optimiser = (
        gp.mlls.VariationalELBO(model.noise, model, len(y)),
        torch.optim.Adam(model.parameters(), lr=0.02),
    )
    for batch in torch.randint(len(y), (1000, 1024)):
        optimiser.zero_grad()
        bound(model(inputs[batch]), targets[batch]).neg().backward()
        optimiser.step()
    model.eval()

    def predict(points: Array) -> tuple[Array, Array]:
        with torch.no_grad():
            normals = [model.noise(model(chunk)) for chunk in torch.from_numpy(points).float().split(2048)]
            return torch.cat([n.mean for n in normals]).numpy(), torch.cat(
                [n.variance for n in normals]
            ).numpy()

    return predict


def trees(x: Array, y: Array, _kernel: str) -> Predictor:
    """scikit-learn's boosted trees, which give no error bars."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    model = HistGradientBoostingRegressor(
        max_iter=1000, max_leaf_nodes=63, early_stopping=True, random_state=0
    ).fit(x, y)
    return lambda points: (model.predict(points), None)


def catboost(x: Array, y: Array, _kernel: str) -> Predictor:
    """CatBoost with its defaults."""
    from catboost import CatBoostRegressor

    model = CatBoostRegressor(verbose=0, allow_writing_files=False).fit(x, y)
    return lambda points: (model.predict(points), None)


LEARNERS = {"vecchia": vecchia, "svgp": svgp, "trees": trees, "catboost": catboost}


def fit(peer: str, train_file: str, test_file: str, kernel: str) -> dict[str, float]:
    """Text is one-hot encoded, NULLs take the mean, and all is standardised, none of it on the clock."""
    train, test = pd.read_parquet(train_file), pd.read_parquet(test_file)
    both = pd.concat([train, test])
    table = np.column_stack([pd.get_dummies(both.iloc[:, :-1]).to_numpy(float), both.iloc[:, -1]])
    known = table[: len(train)]
    spread = np.nanstd(known, axis=0)
    table = np.nan_to_num((table - np.nanmean(known, axis=0)) / np.where(spread > 0, spread, 1))
    known, unknown = table[: len(train)], table[len(train) :]
    # As a data frame holds them, and as CatBoost scores them fastest.
    points = np.asfortranarray(unknown[:, :-1]) if peer == "catboost" else unknown[:, :-1]
    if peer == "svgp":
        torch_modules()

    start = time.perf_counter()
    predict = LEARNERS[peer](known[:, :-1], known[:, -1], kernel)
    trained = time.perf_counter()
    mean, variance = predict(points)
    result = {"train": trained - start, "score": time.perf_counter() - trained}
    squares = ((unknown[:, -1] - mean) * spread[-1]) ** 2
    result["rmse"] = float(squares.mean() ** 0.5)
    if variance is not None:
        variance = variance * spread[-1] ** 2
        result["nlpd"] = float(np.mean(np.log(2 * np.pi * variance) + squares / variance) / 2)
        result["coverage"] = float(np.mean(squares < 1.96**2 * variance))
    return result


def lapack_gradient(expert: Array) -> tuple[float, Array]:
    from scipy.linalg import blas, lapack

    x, y = np.ascontiguousarray(expert[:, :-1]), expert[:, -1]
    norms = np.einsum("ij,ij->i", x, x) / 2
    kernel = x @ x.T
    kernel -= norms[:, None]
    kernel -= norms
    np.exp(kernel, out=kernel)
    factor = kernel.copy().T
    np.fill_diagonal(factor, 1.1)
    factor, _ = lapack.dpotrf(factor, lower=True, overwrite_a=True)
    alpha, _ = lapack.dpotrs(factor, y, lower=True)
    value = float(y @ alpha / 2 + np.log(np.diag(factor)).sum())
    weights, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    weights = blas.dsyr(-1.0, alpha, lower=True, a=weights, overwrite_a=True)
    trace = np.trace(weights)
    weights *= kernel.T
    scales = (weights.sum(0) + weights.sum(1)) @ x**2 - 2 * np.einsum("ij,ij->j", x, weights @ x)
    return value, np.append(scales, [2 * weights.sum() - trace, 0.1 * trace])


EXPERTS: list[Array] = []


def lapack_part(part: int) -> float:
    return sum(lapack_gradient(expert)[0] for expert in EXPERTS[part :: os.cpu_count()])


def gradient(peer: str, file: str, rows: str, count: str) -> dict[str, float]:
    table = pd.read_parquet(file)[: int(rows) * int(count)].to_numpy(float)
    experts = ((table - table.mean(0)) / table.std(0)).reshape(int(count), int(rows), -1)
    step: Callable[[], object]
    if peer == "lapack":
        import scipy.linalg  # noqa: F401 (loads the BLAS whose threads are limited next)
        from threadpoolctl import threadpool_limits

        EXPERTS.extend(experts)
        threadpool_limits(1)
        step = partial(get_context("fork").Pool().map, lapack_part, range(os.cpu_count() or 1), 1)
    else:
        torch, gp = torch_modules()
        kernel = gp.kernels.ScaleKernel(gp.kernels.RBFKernel(ard_num_dims=experts.shape[2] - 1)).double()
        noise = gp.likelihoods.GaussianLikelihood().double()

        def step() -> None:
            with gp.settings.fast_computations(False, False, False):
                for batch in torch.from_numpy(experts).split(max(2, 2**20 // int(rows) ** 2)):
                    y = batch[..., -1]
                    noise(gp.distributions.MultivariateNormal(0 * y, kernel(batch[..., :-1]))).log_prob(
                        y
                    ).sum().backward()

    step()  # The first one allocates and warms the caches.
    start = time.perf_counter()
    for _ in range(TIMED_STEPS):
        step()
    return {"rows_per_second": TIMED_STEPS * len(table) / (time.perf_counter() - start)}


if __name__ == "__main__":
    print(json.dumps((fit if sys.argv[1] == "fit" else gradient)(*sys.argv[2:])))
