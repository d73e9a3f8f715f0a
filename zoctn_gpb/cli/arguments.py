"""The commands and their flags. Nothing heavy is imported, so that help is quick."""

import argparse
import re
import tomllib
from collections.abc import Callable
from typing import Any, NoReturn

from zoctn_gpb._release import __version__
from zoctn_gpb.errors import suggest

_MODELS = (
    "linear or boost; then a likelihood unless it is ZOC-TN (_tobit, _beinf, _censored_gamma, _censored_beta, "
    "_quasi_bernoulli, and for boost _hurdle); then any GP (_spatial, _spatiotemporal). Or blend, which we recommend"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        found, unknown = super().parse_known_args(args, namespace)
        if flag := next((word.split("=")[0] for word in unknown if word.startswith("--")), None):
            self.error(f"unknown flag {flag}. {suggest(flag, self._option_string_actions)}")
        return found, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _levels(text: str) -> list[float]:
    if not all(re.fullmatch(r"0?\.\d*[1-9]\d*", level) for level in _names(text)):
        raise argparse.ArgumentTypeError(f"{text!r} must be levels between 0 and 1, such as 0.05,0.99")
    return [float(level) for level in _names(text)]


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=VALUE, such as n_estimators=300")
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name.strip(), value


def _reading(command: Any) -> None:
    add = command.add_argument_group("reading the table (needed only where a file is ambiguous)").add_argument
    add("--encoding", help="such as cp1250")
    add("--delimiter", help="one character, or 'tab'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy"))
    add("--sheet", help="of an Excel file")
    add("--text", type=_names, metavar="A,B", help="columns that are categories, though they look like numbers")
    add("--numeric", type=_names, metavar="A,B", help="columns that are numbers, though they look like codes")


def _where_and_when(command: Any) -> None:
    command.add_argument("--time", metavar="COLUMN", help="the period or date of default")
    place = command.add_mutually_exclusive_group()
    place.add_argument("--coords", type=_names, metavar="X,Y", help="the two columns of coordinates")
    place.add_argument("--zip", metavar="COLUMN", help="find lon and lat from US ZIP or ZIP3 codes")
    command.add_argument(
        "--drop-incomplete",
        action="store_true",
        default=None,
        help="leave out the rows without a date or a place, and say how many",
    )


def _training(command: Any) -> None:
    add = command.add_argument
    add("--target", metavar="COLUMN", help="the share in [0, 1]")
    add("--features", type=_names, metavar="A,B", help="default: all other columns but dates and ids")
    _where_and_when(command)
    add("--freq", choices=("year", "quarter", "month"), help="the periods, for dates (default: years)")
    add("--sample-weight", metavar="COLUMN")
    add("--clip", action="store_true", default=None, help="clip the target to [0, 1], and say how many")
    add(
        "--set",
        type=_option,
        action="append",
        default=[],
        dest="model_options",
        metavar="NAME=VALUE",
        help="a model's option; repeatable",
    )
    add("--seed", type=int, dest="random_state", metavar="N")
    _reading(command)


def _years(text: str) -> list[int]:
    if not all(year.isdecimal() for year in _names(text)):
        raise argparse.ArgumentTypeError(f"{text!r} must be years, such as 2008,2009")
    return [int(year) for year in _names(text)]


def _regulatory(command: Callable[..., Any]) -> None:
    purpose, example = (
        "turn defaults and cash flows into realised LGD",
        "defaults.csv flows.csv --rate 0.01 --out lgd.csv",
    )
    own = command("realised-lgd", "regulatory:realised_lgd", purpose, example)
    add = own.add_argument
    add("defaults", metavar="DEFAULTS", help="loan_id, default_date, balance, end_date, ending, cure_balance")
    add("flows", metavar="FLOWS", help="loan_id, date, amount, kind")
    add("--rate", required=True, help="the interbank rate, such as 0.01, or a file with the columns date and rate")
    add("--spread", type=float, default=0.05, help="added to the rate (default: 0.05)")
    add("--as-of", metavar="DATE", help="of the extract (default: the latest date in the data)")
    add("--max-months", type=float, metavar="N", help="workouts that are open for longer count as closed")
    add("--drawings-in-denominator", action="store_true")
    add("--out", required=True, metavar="FILE")
    _reading(own)

    example = "lgd.zoctn lgd.csv --downturn-years 2008,2009 --floor mortgage --out calibration"
    calibrate = command("calibrate", "regulatory:calibrate", "calibrate a model by pool, from its history", example)
    example = "lgd.zoctn new.csv --target lgd --out monitoring"
    monitor = command("monitor", "regulatory:monitor", "check a model on a new batch; exit with 3 if it fails", example)
    for own in (calibrate, monitor):
        own.add_argument("path", metavar="MODEL")
        own.add_argument("data", metavar="DATA")
        own.add_argument("--out", required=True, metavar="DIR")
        own.add_argument("--exposure", metavar="COLUMN")
        _where_and_when(own)
        _reading(own)
    monitor.add_argument("--target", metavar="COLUMN", help="the losses, where they are known")
    add = calibrate.add_argument
    add("--target", default="lgd", metavar="COLUMN", help="blank while the workout is open (default: lgd)")
    add("--workout", metavar="COLUMN", help="each loan's months in default, unless the table is from realised-lgd")
    add("--sample-weight", metavar="COLUMN", help="the weights that the model was fitted with")
    add("--pools", default="8", metavar="N|COLUMN", help="the most pools to cut (default: 8), or your own")
    add("--downturn-years", type=_years, default=[], metavar="Y,Y", help="chosen from economic indicators")
    add("--stress", type=_option, action="append", default=[], metavar="FEATURE=VALUE", help="if none was observed")
    add("--margin-a", type=float, default=0.0, metavar="SHARE", help="for faults of data or method")
    add("--margin-b", type=float, default=0.0, metavar="SHARE", help="for changed conditions")
    add("--confidence", type=float, default=0.9, metavar="LEVEL", help="of margin C (default: 0.9)")
    add("--floor", default="0", help="a share, or mortgage, revolving or unsecured")
    add("--unseen", action="store_false", dest="seen", help="the model was fitted on other loans, and needs no refits")
    add("--seed", type=int, default=0, dest="random_state", metavar="N")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="zoctn-gpb",
        description="Forecast loss given default with the ZOC-TN likelihood, boosted trees and Gaussian processes.",
        epilog="examples:\n  zoctn-gpb demo\n  zoctn-gpb backtest --help\n\n"
        "exit codes: 0 done, 1 a failure (of any fold too), 2 a mistake in the command or its data,\n"
        "3 a failed check of monitor",
    )
    top.add_argument("--version", action="version", version=f"zoctn_gpb {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, home: str, purpose: str, *examples: str) -> Any:
        shown = "".join(f"\n  zoctn-gpb {name} {example}".rstrip() for example in examples)
        own = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", epilog=f"examples:{shown}"
        )
        own.set_defaults(command=home)
        own.add_argument("--quiet", action="store_false", dest="verbose", help="show no progress")
        return own

    own = command("demo", "experiments:demo", "backtest a small simulated book", "")
    own.add_argument("--out", default="zoctn_demo", metavar="DIR", help="default: zoctn_demo")

    own = command(
        "backtest",
        "experiments:backtest",
        "forecast each period from those before it, score, and report",
        "configs/template.toml",
        "loans.csv --target lgd --time year --coords lon,lat \\\n"
        "      --features ltv,age --first-test 2010 --models boost,boost_spatial --out out",
    )
    add = own.add_argument
    add("source", metavar="DATA|CONFIG.toml", help="flags override a config file")
    add("--data", metavar="FILE", help="the table, in place of a config file's")
    add("--out", metavar="DIR", help="default: backtest. A run resumes from what is there")
    add("--models", type=_names, metavar="A,B", help=_MODELS)
    add("--first-test", metavar="PERIOD", help="such as 2010, 2010Q3 or 2010-07")
    add("--last-test", metavar="PERIOD")
    _training(own)
    add("--window", type=int, metavar="N", help="train on the last N periods, not on all")
    add("--gap", type=int, metavar="N", help="periods left out before each test period")
    add("--resolved", metavar="COLUMN", help="the workout's end, so that a fold knows only the losses known by then")
    add("--open-workouts", choices=("model", "drop"), help="learn from open loans too (the default), or not")
    add("--exposure", metavar="COLUMN", help="also forecast each period's total loss")
    add("--n-sims", type=int, metavar="N", help="draws of that loss (default: 10000)")
    add("--portfolio", choices=("shock", "joint", "independent"), help="default: shock")
    add("--segments", type=_names, metavar="A,B", help="columns to check in the verdict, and to score by")
    add("--trials", type=int, metavar="N", help="tune boosted models with N trials in each fold")
    add("--n-jobs", type=int, metavar="N", help="folds at a time (default: 1, on every core)")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
    add("--no-report", action="store_false", default=None, dest="report")

    own = command(
        "fit",
        "models:fit",
        "fit one model and save it",
        "loans.csv --target lgd --time year --zip zip3 --out lgd.zoctn",
    )
    own.add_argument("data", metavar="DATA")
    own.add_argument("--out", required=True, metavar="MODEL")
    own.add_argument("--model", help=f"{_MODELS}. Default: boost, with the GP that the columns allow")
    own.add_argument(
        "--resolved", metavar="COLUMN", help="the workout's end, blank while open. Learn from open loans too"
    )
    own.add_argument("--as-of", metavar="DATE", help="the date of the extract, for --resolved")
    _training(own)

    predict = command(
        "predict",
        "models:predict",
        "forecast new loans",
        "lgd.zoctn new.csv --id loan_id --quantiles 0.5,0.99 --out lgd.csv",
    )
    predict.add_argument("--out", required=True, metavar="FILE", help="ending in .csv, .tsv or .parquet")
    predict.add_argument("--quantiles", type=_levels, metavar="Q,Q", help="default: 0.05,0.5,0.95")
    predict.add_argument("--as-of", metavar="DATE", help="forecast loans that are still open at this date")
    predict.add_argument("--resolved", metavar="COLUMN", help="the workout's end, for --as-of (default: as in fit)")
    explain = command(
        "explain", "models:explain", "write a model's SHAP values and their report", "lgd.zoctn new.csv --out shap"
    )
    explain.add_argument("--out", required=True, metavar="DIR")
    explain.add_argument(
        "--units",
        choices=("latent", "lgd", "cure", "total_loss", "severity"),
        help="of the values in the CSV file (default: latent, but lgd for a hurdle or the blend)",
    )
    explain.add_argument(
        "--max-rows", type=int, default=10_000, metavar="N", help="sample to this size (default: 10000)"
    )
    for own in (predict, explain):
        own.add_argument("path", metavar="MODEL")
        own.add_argument("data", metavar="DATA")
        own.add_argument(
            "--id", type=_names, dest="ids", metavar="A,B", help="columns to copy (default: all but the features)"
        )
        _where_and_when(own)
        _reading(own)

    _regulatory(command)

    own = command(
        "freddie",
        "experiments:freddie",
        "turn Freddie Mac's loan-level files into the paper's table",
        "raw --rates MORTGAGE30US.csv --macro states.csv --out freddie.parquet",
    )
    own.add_argument("raw", metavar="RAW", help="a folder of text files or zips")
    own.add_argument("--out", required=True, metavar="TABLE.parquet")
    own.add_argument("--rates", metavar="FILE", help="FRED's MORTGAGE30US")
    own.add_argument("--macro", metavar="FILE", help="state figures, by state_short and year")
    own.add_argument("--unresolved", action="store_true", help="keep open workouts too, for --resolved")

    own = command("simulation-study", "experiments:study", "run the paper's simulation study", "--repetitions 10")
    own.add_argument("--out", default="simulation_study", metavar="DIR", help="default: simulation_study")
    own.add_argument("--repetitions", type=int, default=100, metavar="N", help="default: 100")
    own.add_argument("--n-jobs", type=int, default=-1, metavar="N", help="default: every core")
    own.add_argument("--seed", type=int, default=0, metavar="N")
    return top
