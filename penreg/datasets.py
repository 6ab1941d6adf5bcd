"""Real data sets that ship with the package. Their credits are in `datasets/README.md`."""

from pathlib import Path

import pandas as pd

from penreg._messages import choose

__all__ = ["load", "names"]


def _folder() -> Path:
    installed = Path(__file__).parent / "_data"
    return installed if installed.is_dir() else Path(__file__).parent.parent / "datasets"


def names() -> list[str]:
    """List the data sets that ship with penreg.

    Returns
    -------
    list of str
        The names that `load` accepts, in alphabetical order.
    """
    return sorted(file.stem for file in _folder().glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """Read one of the real data sets that ship with penreg.

    Parameters
    ----------
    name : str
        One of the following.

        - "birthwt": 189 births. The response is the weight ``bwt``, or ``low``, which says
          that it is below 2,500 g. ``race`` is a factor.
        - "diabetes": 442 patients, with the progress of the disease in ``y``.
        - "glass": 214 fragments of glass, with the class number ``Type``.
        - "meats": 215 samples, with their ``fat`` and 100 nearly collinear absorbances.
          ``water`` and ``protein`` are other responses.
        - "ozone": 111 days, with the ``ozone`` level and the weather.
        - "pbc": 418 patients with primary biliary cirrhosis, followed for a ``time``. The
          ``status`` is 0 (censored), 1 (transplant) or 2 (death). Many values are missing.
        - "prostate": 97 men, with the log of prostate-specific antigen in ``lpsa``.
        - "stackloss": 21 days at a chemical plant, with outliers in ``stack_loss``.
        - "wine": 178 wines, with the class number ``cultivar``.

    Returns
    -------
    pandas.DataFrame
        A new copy of the data, which you may change freely.

    Examples
    --------
    >>> import penreg
    >>> ozone = penreg.datasets.load("ozone")
    >>> len(ozone), list(ozone.columns)
    (111, ['ozone', 'radiation', 'temperature', 'wind'])
    """
    return pd.read_csv(_folder() / f"{choose('data set', name, names())}.csv")
