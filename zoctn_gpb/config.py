"""Read a backtest's settings from a TOML file, and build its models and its search. All is checked before any work."""

import inspect
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from zoctn_gpb.backtesting.search import RandomSearch
from zoctn_gpb.data import simulate_book
from zoctn_gpb.errors import InputError, quoted, suggest
from zoctn_gpb.models.registry import make_model, named_models

_TEXT_KEYS = (
    "data out target time freq resolved open_workouts exposure sample_weight portfolio scheduler description zip "
    "incumbent groups encoding delimiter decimal date_order sheet"
)
_KEYS_BY_TYPES: dict[tuple[type, ...], str] = {
    (str,): _TEXT_KEYS,
    (list,): "coords features optional_features segments text numeric",
    (int,): "window gap folds n_sims random_state n_jobs",
    (int, str): "first_test last_test",
    (bool,): "clip conservative excel report drop_incomplete",
    (dict,): "search simulate",
    (list, dict): "models",
}
# These are the keys at the top of a config file, each with the types that its value may have.
KEYS = {key: types for types, keys in _KEYS_BY_TYPES.items() for key in keys.split()}
_TYPE_IN_WORDS = {
    str: "text in quotes",
    list: "a list of names in quotes",
    int: "a whole number",
    bool: "true or false",
    dict: "a table",
}
_UTF16_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff")


@contextmanager
def _errors_located(place: str) -> Iterator[None]:
    """Put `place`, such as "c.toml, in [search]", in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _check_keys(table: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse a key that is not `known`, and suggest the nearest one, or the top of the file if it belongs there."""
    for key in table:
        if key not in known:
            hint = "It belongs at the top of the file, above every [table]." if key in KEYS else suggest(key, known)
            raise InputError(f"unknown key {key!r}. {hint}")


def _check_type(key: str, value: Any) -> None:
    """Refuse a value whose type its top-level key does not allow. A list must hold only text."""
    is_list_of_non_text = isinstance(value, list) and not all(isinstance(item, str) for item in value)
    if type(value) not in KEYS[key] or is_list_of_non_text:
        allowed = " or ".join(_TYPE_IN_WORDS[allowed_type] for allowed_type in KEYS[key])
        raise InputError(f"{key} must be {allowed}, not {quoted(value)}.")


def _read_toml(path: Path) -> dict[str, Any]:
    """Return the content of a TOML file in UTF-8, or in UTF-16 with a byte order mark."""
    try:
        content = path.read_bytes()
        encoding = "utf-16" if content.startswith(_UTF16_BYTE_ORDER_MARKS) else "utf-8-sig"
        return tomllib.loads(content.decode(encoding))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. (Put Windows paths in single quotes.)") from error


def read_config(path: Path) -> dict[str, Any]:
    """Return a config file's settings, with keys and types checked. `data` and `out` count from the file's folder."""
    settings = _read_toml(path)
    with _errors_located(f"{path}, at the top"):
        _check_keys(settings, KEYS)
        for key, value in settings.items():
            _check_type(key, value)
    with _errors_located(f"{path}, in [simulate]"):
        _check_keys(settings.get("simulate", {}), inspect.signature(simulate_book).parameters)
    return settings | {key: str(path.parent / settings[key]) for key in ("data", "out") if key in settings}


def _check_model_table(name: str, table: Any) -> None:
    """Refuse an entry of [models] that is no table, or that does not say which kind of model it is."""
    if not isinstance(table, dict):
        raise InputError("it must be a table of options, which may be empty.")
    if "model" not in table and name not in named_models():
        raise InputError(
            f"{name!r} is no model's name. {suggest(name, named_models())} Or add a key such as model = 'boost'."
        )


def _build_model(name: str, options: Mapping[str, Any], shared_options: Mapping[str, Any]) -> Any:
    """Return the estimator that `options["model"]` or else `name` names. The `shared_options` take precedence."""
    kind = str(options.get("model", name))
    parameters = make_model(kind).get_params()
    _check_keys(options, ["model", *parameters])
    return make_model(kind, **{key: value for key, value in {**options, **shared_options}.items() if key in parameters})


def build_models(models: Any, shared_options: Mapping[str, Any], source: str) -> dict[str, Any]:
    """Return unfitted estimators by name.

    Parameters
    ----------
    models : list or dict
        Names of kinds of model, or a table of options for each name. In such a table, `model` gives the kind where the
        name is not one.
    shared_options : mapping
        Each goes to every model that has it, and at least one must.
    source : str
        The file or flag that the models came from, for error messages.
    """
    has_tables = isinstance(models, dict)
    options_by_name = models if has_tables else {name: {} for name in models}
    estimators = {}
    for name, options in options_by_name.items():
        with _errors_located(f"{source}, in [models.{name}]" if has_tables else source):
            if has_tables:
                _check_model_table(name, options)
            estimators[name] = _build_model(name, options, shared_options)
    known_options = {option for estimator in estimators.values() for option in estimator.get_params()}
    for option in shared_options:
        if option not in known_options:
            raise InputError(f"No model has the option {option!r}. {suggest(option, known_options)}")
    return estimators


def build_search(table: Mapping[str, Any] | None, source: str) -> RandomSearch | None:
    """Return the search that a [search] table describes, or None without one. Errors name the file `source`."""
    if table is None:
        return None
    with _errors_located(f"{source}, in [search]"):
        _check_keys(table, inspect.signature(RandomSearch).parameters)
        return RandomSearch(**table)
