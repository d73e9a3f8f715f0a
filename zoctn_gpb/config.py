"""A backtest's settings, from a TOML file and from flags. All are checked before any work."""

import inspect
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from zoctn_gpb.backtesting.search import RandomSearch
from zoctn_gpb.data import simulate_book
from zoctn_gpb.errors import InputError, quoted, suggest
from zoctn_gpb.models.registry import make_model, named_models

_KINDS: dict[tuple[type, ...], str] = {
    (
        str,
    ): "data out target time freq resolved open_workouts exposure sample_weight portfolio scheduler description zip "
    "encoding delimiter decimal date_order sheet",
    (list,): "coords features optional_features segments text numeric",
    (int,): "window gap n_sims random_state n_jobs",
    (int, str): "first_test last_test",
    (bool,): "clip report drop_incomplete",
    (dict,): "search simulate",
    (list, dict): "models",
}
KEYS = {key: kinds for kinds, keys in _KINDS.items() for key in keys.split()}
_WORDS = {
    str: "text in quotes",
    list: "a list of names in quotes",
    int: "a whole number",
    bool: "true or false",
    dict: "a table",
}


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _check_keys(table: Mapping[str, Any], known: Any) -> None:
    for key in table:
        if key not in known:
            hint = "It belongs at the top of the file, above every [table]." if key in KEYS else suggest(key, known)
            raise InputError(f"unknown key {key!r}. {hint}")


def _call(function: Callable[..., Any], table: Mapping[str, Any]) -> Any:
    _check_keys(table, inspect.signature(function).parameters)
    return function(**table)


def read_config(path: Path) -> dict[str, Any]:
    """The file's settings, with its paths made relative to it."""
    try:
        content = path.read_bytes()
        settings = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. (Put Windows paths in single quotes.)") from error
    with _at(f"{path}, at the top"):
        _check_keys(settings, KEYS)
        for key, value in settings.items():
            if type(value) not in KEYS[key] or (isinstance(value, list) and not all(isinstance(v, str) for v in value)):
                raise InputError(
                    f"{key} must be {' or '.join(_WORDS[kind] for kind in KEYS[key])}, not {quoted(value)}."
                )
    with _at(f"{path}, in [simulate]"):
        _check_keys(settings.get("simulate", {}), inspect.signature(simulate_book).parameters)
    return settings | {key: str(path.parent / settings[key]) for key in ("data", "out") if key in settings}


def build_models(models: Any, shared: Mapping[str, Any], source: str) -> dict[str, Any]:
    """Estimators by name. In a table, `model` names the kind where the table's own name is not one.

    Each `shared` option goes to every model that has it, and at least one must.
    """
    built, unused = {}, set(shared)
    for name, own in (models if isinstance(models, dict) else {name: {} for name in models}).items():
        with _at(f"{source}, in [models.{name}]" if isinstance(models, dict) else source):
            if not isinstance(own, dict):
                raise InputError("it must be a table of options, which may be empty.")
            kind = str(own.get("model", name))
            if "model" not in own and name not in named_models() and isinstance(models, dict):
                raise InputError(
                    f"{name!r} is no model's name. {suggest(name, named_models())} Or add a key such as model = 'boost'."
                )
            known = make_model(kind).get_params()
            _check_keys(own, ["model", *known])
            options = {key: value for key, value in {**own, **shared}.items() if key in known}
            built[name], unused = make_model(kind, **options), unused - set(known)
    if not built:
        raise InputError(f"{source}: name at least one model.")
    for key in unused:
        raise InputError(
            f"No model has the option {key!r}. {suggest(key, {k for m in built.values() for k in m.get_params()})}"
        )
    return built


def build_search(table: Mapping[str, Any] | None, source: str) -> RandomSearch | None:
    with _at(f"{source}, in [search]"):
        return None if table is None else _call(RandomSearch, table)
