"""Prints scikit-learn's exact GP on a table of a, b and y: scikit_learn.py TRAIN TEST HYPERPARAMETERS."""

import json
import sys
from pathlib import Path

import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

train, test = pd.read_parquet(sys.argv[1]), pd.read_parquet(sys.argv[2])
given = json.loads(Path(sys.argv[3]).read_text())
scales = [given["length_scales"]["a"], given["length_scales"]["b"]]
smoothness = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}.get(given["kernel"])
shape = Matern(scales, nu=smoothness) if smoothness else RBF(scales)
kernel = given["signal_std"] ** 2 * shape + WhiteKernel(given["noise_std"] ** 2)

model = GaussianProcessRegressor(kernel, alpha=0, optimizer=None)
model.fit(train[["a", "b"]].to_numpy(), train.y - train.y.mean())
for mean, std in zip(*model.predict(test[["a", "b"]].to_numpy(), return_std=True), strict=True):
    print(json.dumps({"predicted_y": mean + train.y.mean(), "predicted_y_std": std}))
