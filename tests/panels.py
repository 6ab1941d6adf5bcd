"""Panels for the tests of `absorb`, and the same models with indicators."""

import numpy as np
import pandas as pd

TERMS = "a + b + c + d"


def panel(firms=30, years=5, seed=0, singletons=0):
    """Unbalanced. Firms are nested in states, and `shift` and `batch` cross everything."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    kept = (year < 2) | (rng.random(len(firm)) < 0.8)
    firm = np.append(firm[kept], firms + np.arange(singletons))
    year, n = np.append(year[kept], np.arange(singletons) % years), len(firm)
    level = rng.standard_normal(firm.max() + 1)[firm] + 0.3 * year
    data = pd.DataFrame({name: level + rng.standard_normal(n) for name in "abcd"})
    return data.assign(
        y=2 * level + data["a"] - 0.5 * data["b"] + rng.standard_normal(n) * (1 + (firm % 2)),
        firm=firm, year=year, state=np.where(firm < firms, firm % 6, firm), shift=rng.integers(4, size=n),
        batch=rng.integers(12, size=n), w=rng.uniform(0.3, 3, n), count=rng.integers(1, 4, n),
        known=rng.standard_normal(n),
    )  # fmt: skip


def indicators(data, effects):
    return np.hstack([pd.get_dummies(data[name]).to_numpy(float) for name in effects])
