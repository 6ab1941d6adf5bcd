"""Wrote the pickles here, with the first release (commit dd8fbd1) installed. They are never rewritten."""

import pickle
from pathlib import Path

import penreg


def things(kind):
    """All that a user of that release could hold and pickle, and for each what it showed."""
    births = penreg.datasets.load("birthwt")[::2]
    options = {"status": "smoke"} if kind == "cox" else {}
    formula = ("low" if kind == "logit" else "bwt") + " ~ I(lwt / 10) + C(race) + ht + ui"
    model = getattr(penreg, kind)(formula, births, penalty="lasso", penalty_groups="terms", **options)
    fit = model.fit("aic")
    held = {
        "model": model,
        "results": fit,
        "path": fit.path,
        "cd_path": model.fit_path([0.1, 0.01], "cd"),
        "debiased": fit.debiased(["C(race)", "ui"]),
        "bootstrap": fit.bootstrap(5),
        "stability": fit.stability_selection(5),
        "prediction": fit.get_prediction(births[:3]),
        "table": fit.summary(),
    }
    return held, shown(held)


def shown(held):
    births = penreg.datasets.load("birthwt")
    return {
        "model": held["model"].fit(0.02).predict(births[:3]).tolist(),
        "results": held["results"].params.tolist(),
        "path": [*held["path"].table["gcv"], *held["path"].at(0.02).params],
        "cd_path": held["cd_path"].at(0.05).params.tolist(),
        "debiased": held["debiased"].summary().to_frame()[["estimate", "conf_low"]].to_numpy().tolist(),
        "bootstrap": held["bootstrap"].summary().to_frame()[["conf_high", "frequency"]].to_numpy().tolist(),
        "stability": held["stability"].summary().to_frame()["frequency"].tolist(),
        "prediction": held["prediction"].summary_frame().to_numpy().tolist(),
        "table": held["table"].to_frame()["estimate"].tolist(),
    }


if __name__ == "__main__":
    for kind in ("ols", "logit", "rlm", "cox"):
        with Path(__file__).with_name(f"released-{kind}.pickle").open("xb") as file:
            pickle.dump(things(kind), file)
