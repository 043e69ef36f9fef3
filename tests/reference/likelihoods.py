"""Prints what scikit-learn makes of a table of a, b and y, in a folder: likelihoods.py classes|noise|metrics FOLDER."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import metrics
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

folder, kernel = Path(sys.argv[2]), 1.2**2 * RBF([0.7, 1.1])
train, test = (pd.read_csv(folder / f"{part}.csv") for part in ("train", "test"))
x, queries = train[["a", "b"]].to_numpy(), test[["a", "b"]].to_numpy()
if sys.argv[1] == "classes":
    model = GaussianProcessClassifier(kernel, optimizer=None).fit(x, train.y)
    rows = [
        {"p": p, "likelihood": model.log_marginal_likelihood_value_}
        for p in model.predict_proba(queries)[:, 1]
    ]
elif sys.argv[1] == "noise":
    model = GaussianProcessRegressor(kernel, alpha=0.1**2 + train.error.to_numpy() ** 2, optimizer=None)
    means = model.fit(x, train.y - train.y.mean()).predict(queries) + train.y.mean()
    rows = [{"mean": mean, "likelihood": model.log_marginal_likelihood_value_} for mean in means]
else:
    scored = pd.read_parquet(folder / "scored.parquet")
    said = scored.filter(like="predicted_y_probability_").to_numpy()
    if said.size == 0:
        rows = [{"poisson_deviance": metrics.mean_poisson_deviance(scored.y, scored.predicted_y)}]
    else:
        ranked = said[:, 1] if said.shape[1] == 2 else said
        rows = [
            {
                "accuracy": np.mean(scored.y == scored.predicted_y),
                "log_loss": metrics.log_loss(scored.y, said),
                "roc_auc": metrics.roc_auc_score(scored.y, ranked, multi_class="ovr"),
                "brier_score": metrics.brier_score_loss(scored.y, ranked, pos_label=max(scored.y)),
            }
        ]
for row in rows:
    print(json.dumps(row))
