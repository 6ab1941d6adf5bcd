"""The objects that a saved result may hold. Loading builds the types listed here, and imports nothing."""

import importlib.util
import inspect
import sys
from functools import cache
from typing import Any, NamedTuple

import patsy
from scipy import stats
from statsmodels.genmod import families
from statsmodels.robust import norms

from penreg.design.formula.outside import Importable, with_imports
from penreg.penalties.base import BUILT_IN, Penalty

_CONTRASTS = (patsy.Treatment, patsy.Sum, patsy.Helmert, patsy.Diff, patsy.Poly, patsy.ContrastMatrix)
_FORMAT_1_TRANSFORMS = {
    "patsy.state:Center": "center",
    "patsy.state:Standardize": "standardize",
    "patsy.splines:BS": "bs",
    "patsy.mgcv_cubic_splines:CR": "cr",
    "patsy.mgcv_cubic_splines:CC": "cc",
    "patsy.mgcv_cubic_splines:TE": "te",
}


class RefusedError(ValueError):
    """The file is whole, but asks for something that load() will not or cannot do."""


class PatsyState(NamedTuple):
    """A transform as format 1 kept it."""

    kind: str
    attributes: dict[str, Any]


@cache
def _constructible() -> dict[str, type]:
    """Penalties, families, links and norms, by the address that a file gives them."""
    found: dict[str, type] = {f"penreg:{kind.__name__}": kind for kind in BUILT_IN.values()}
    for module, base in (
        (families.family, families.Family),
        (families.links, families.links.Link),
        (norms, norms.RobustNorm),
    ):
        for name, kind in vars(module).items():
            if isinstance(kind, type) and issubclass(kind, base):
                found[f"{module.__name__}:{name}"] = kind
    return found


def _refusal(address: Any) -> RefusedError:
    return RefusedError(
        f"The file asks for {address!r}, which is none of the types that a saved result holds. It is "
        "damaged, or was not written by penreg's save()."
    )


def constructor_of(thing: Any) -> tuple[str, dict[str, Any]] | None:
    """The address and the arguments from which `constructed` builds this again, if it can."""
    kind = type(thing)
    address = next((address for address, listed in _constructible().items() if listed is kind), None)
    if address is None:
        return None
    if isinstance(thing, Penalty):
        return address, thing._settings()
    parameters = inspect.signature(kind).parameters
    arguments = {name: getattr(thing, name) for name in parameters if hasattr(thing, name)}
    if "dbn" in parameters and arguments.get("dbn") is parameters["dbn"].default:
        del arguments["dbn"]
    return address, arguments | ({"check_link": False} if "check_link" in parameters else {})


def constructed(address: str, arguments: dict[str, Any]) -> Any:
    if address not in _constructible():
        raise _refusal(address)
    for value in arguments.values():
        if isinstance(value, Importable):
            raise _refusal(value.address)
    return _constructible()[address](**arguments)


def distribution_of(thing: Any) -> list[Any] | None:
    """The name and any parameters of one of SciPy's distributions, as a link may hold."""
    family: Any = getattr(thing, "dist", thing)
    name = getattr(family, "name", "") if isinstance(family, stats.rv_continuous) else ""
    if not name or type(getattr(stats, name, None)) is not type(family):
        return None
    return [name] if family is thing else [name, thing.args, thing.kwds]


def distribution(name: str, args: tuple | None = None, keywords: dict[str, Any] | None = None) -> Any:
    family: Any = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous):
        raise _refusal(f"scipy.stats:{name}")
    return family if args is None else family(*args, **(keywords or {}))


def is_contrast(thing: Any) -> bool:
    return type(thing) in _CONTRASTS


def contrast(name: str, attributes: dict[str, Any]) -> Any:
    for kind in _CONTRASTS:
        if kind.__name__ == name:
            return kind(**attributes)
    raise _refusal(name)


class _PostponedPenalty(Penalty):
    """Becomes the user's own penalty when it is first used; only then is its module imported."""

    def __init__(self, address: str, attributes: dict[str, Any]) -> None:
        object.__setattr__(self, "saved", (address, attributes))

    def __getattribute__(self, name: str) -> Any:
        state = object.__getattribute__(self, "__dict__")
        address, attributes = state["saved"]
        kind, attributes = _own_penalty_class(address), with_imports(attributes)
        state.clear()
        state.update(attributes)
        object.__setattr__(self, "__class__", kind)
        return getattr(self, name)

    def value(self, theta: Any, lam: Any) -> Any:
        return self.value(theta, lam)  # the lookup turns it into the penalty

    def derivative(self, theta: Any, lam: Any) -> Any:
        return self.derivative(theta, lam)

    def __repr__(self) -> str:
        return self.__repr__()


def _own_penalty_class(address: str) -> type:
    kind = Importable(address).imported()
    if not (isinstance(kind, type) and issubclass(kind, Penalty)) or kind in _constructible().values():
        raise _refusal(address)
    return kind


def rebuilt(address: str, attributes: dict[str, Any]) -> Any:
    """The user's own penalty or, from format 1, one of patsy's transforms or contrasts."""
    module, _, name = address.partition(":")
    package = module.partition(".")[0]
    if address in _FORMAT_1_TRANSFORMS:
        return PatsyState(_FORMAT_1_TRANSFORMS[address], attributes)
    if module == "patsy.contrasts":
        return contrast(name, attributes)
    if package in sys.stdlib_module_names:
        raise _refusal(address)
    if module not in sys.modules and importlib.util.find_spec(package) is None:
        raise RefusedError(f"The saved result uses {address!r}, which cannot be imported here.")
    if module in sys.modules:
        _own_penalty_class(address)
    postponed: Any = _PostponedPenalty(address, attributes)
    return postponed
