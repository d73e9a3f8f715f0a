"""Declare the commands and their flags. Nothing heavy is imported, so that help is quick."""

import argparse
import re
import tomllib
from typing import Any, NoReturn

from zoctn_gpb._release import __version__
from zoctn_gpb.errors import suggest
from zoctn_gpb.models.registry import FAMILIES

_MODELS_HELP = "; or ".join(family.help or family.name for family in FAMILIES)
_RATE_HELP = "the interbank rate, such as 0.01; a file with the columns date and rate; or a column of the defaults"


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, suggests the flag that was meant, and keeps its errors short."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse as argparse does, but refuse an unknown flag here, where this command's own flags can be suggested."""
        parsed, unknown_words = super().parse_known_args(args, namespace)
        # argparse gives a lone first word to DATA, where MODEL is optional. A word after the flags then shifts them.
        if getattr(parsed, "path", "") is None and len(unknown_words) == 1 and not unknown_words[0].startswith("-"):
            parsed.path, parsed.data = parsed.data, unknown_words.pop()
        for word in unknown_words:
            if word.startswith("--"):
                flag = word.split("=")[0]
                self.error(f"unknown flag {flag}. {suggest(flag, self._option_string_actions)}")
        return parsed, unknown_words

    def error(self, message: str) -> NoReturn:
        """Exit with the message and a pointer to the help, and without the long usage."""
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")


def _name_list(text: str) -> list[str]:
    """Split a flag's value at commas, and drop empty items."""
    return [name.strip() for name in text.split(",") if name.strip()]


def _probability_list(text: str) -> list[float]:
    """Read a value such as 0.05,0.99. Each number must lie strictly between 0 and 1."""
    if not all(re.fullmatch(r"0?\.\d*[1-9]\d*", item) for item in _name_list(text)):
        raise argparse.ArgumentTypeError(f"{text!r} must be levels between 0 and 1, such as 0.05,0.99")
    return [float(item) for item in _name_list(text)]


def _year_list(text: str) -> list[int]:
    """Read a value such as 2008,2009."""
    if not all(year.isdecimal() for year in _name_list(text)):
        raise argparse.ArgumentTypeError(f"{text!r} must be years, such as 2008,2009")
    return [int(year) for year in _name_list(text)]


def _name_and_value(text: str) -> tuple[str, Any]:
    """Split NAME=VALUE. The value is read as TOML, such as 300, true or [1, 2], and else stays text."""
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must be NAME=VALUE, such as n_estimators=300")
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name.strip(), value


def _name_and_text(text: str) -> tuple[str, str]:
    """Split OURS=YOURS."""
    name, _, value = text.partition("=")
    if not value.strip():
        raise argparse.ArgumentTypeError(f"{text!r} must be OURS=YOURS, such as loan_id=account or recovery=payment")
    return name.strip(), value.strip()


def _add_reading_flags(command: Any) -> None:
    """Add the options of `Reader`, in a group of their own."""
    add = command.add_argument_group("reading the table (needed only where a file is ambiguous)").add_argument
    add("--encoding", help="such as cp1250")
    add("--delimiter", help="one character, or 'tab'")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=("dmy", "mdy"))
    add("--sheet", help="of an Excel file")
    add("--text", type=_name_list, metavar="A,B", help="columns that are categories, though they look like numbers")
    add("--numeric", type=_name_list, metavar="A,B", help="columns that are numbers, though they look like codes")


def _add_time_and_place_flags(command: Any) -> None:
    """Add the flags that name the columns of each loan's time and place."""
    command.add_argument("--time", metavar="COLUMN", help="the period or date of default")
    place = command.add_mutually_exclusive_group()
    place.add_argument("--coords", type=_name_list, metavar="X,Y", help="the two columns of coordinates")
    place.add_argument("--zip", metavar="COLUMN", help="find lon and lat from US ZIP or ZIP3 codes")
    command.add_argument(
        "--drop-incomplete",
        action="store_true",
        default=None,
        help="leave out the rows without a date or a place, and say how many",
    )


def _add_training_flags(command: Any) -> None:
    """Add the flags that fit and backtest share."""
    add = command.add_argument
    add("--target", metavar="COLUMN", help="the share in [0, 1]")
    add("--features", type=_name_list, metavar="A,B", help="default: all other columns but dates and ids")
    _add_time_and_place_flags(command)
    add("--freq", choices=("year", "quarter", "month"), help="the periods, for dates (default: years)")
    add("--sample-weight", metavar="COLUMN")
    _add_groups_flag(command)
    add("--clip", action="store_true", default=None, help="clip the target to [0, 1], and say how many")
    add(
        "--set",
        type=_name_and_value,
        action="append",
        default=[],
        dest="model_options",
        metavar="NAME=VALUE",
        help="a model's option; repeatable",
    )
    add("--seed", type=int, dest="random_state", metavar="N")
    _add_reading_flags(command)


def _add_forecast_inputs(command: Any) -> None:
    """Add the model's file, the table and the flags for reading it, which predict and explain share."""
    add = command.add_argument
    add("path", metavar="MODEL")
    add("data", metavar="DATA")
    add("--id", type=_name_list, dest="ids", metavar="A,B", help="columns to copy (default: all but the features)")
    _add_time_and_place_flags(command)
    _add_reading_flags(command)


def _add_review_inputs(command: Any, *, needs_model: bool = True) -> None:
    """Add the model's file, the table and the flags that calibrate and monitor share."""
    add = command.add_argument
    add("path", metavar="MODEL", nargs=None if needs_model else "?")
    add("data", metavar="DATA")
    add("--out", required=True, metavar="DIR")
    add("--exposure", metavar="COLUMN")
    _add_groups_flag(command)
    _add_excel_flag(command)
    _add_time_and_place_flags(command)
    _add_reading_flags(command)


def _add_incumbent_flags(command: Any) -> None:
    """Add the flags for the bank's own forecasts, which backtest and monitor share."""
    add = command.add_argument
    add("--incumbent", metavar="COLUMN", help="the bank's own forecasts, made at default, to be judged too")
    add("--conservative", action="store_true", default=None, help="they are meant to be too high: only too low fails")


def _add_groups_flag(command: Any) -> None:
    command.add_argument("--groups", metavar="COLUMN", help="which loans share a fate, such as by their borrower")


def _add_excel_flag(command: Any) -> None:
    command.add_argument("--excel", action="store_true", default=None, help="also write the report as report.xlsx")


def _new_command(commands: Any, name: str, *, handler: str, purpose: str, examples: list[str]) -> Any:
    """Add a command with the flag --quiet, and return its parser.

    `handler` names the function that runs it, as "module:function" within this package. Each of the `examples` is what
    follows the command's name.
    """
    example_lines = "".join(f"\n  zoctn-gpb {name} {example}".rstrip() for example in examples)
    description = f"{purpose[0].upper()}{purpose[1:]}."
    command = commands.add_parser(name, help=purpose, description=description, epilog=f"examples:{example_lines}")
    command.set_defaults(command=handler)
    command.add_argument("--quiet", action="store_false", dest="verbose", help="show no progress")
    return command


# Each function below adds one command. The order of its flags is that of its help.


def _declare_demo(commands: Any) -> None:
    command = _new_command(
        commands,
        "demo",
        handler="experiments:demo",
        purpose="backtest a small simulated book",
        examples=[""],
    )
    command.add_argument("--out", default="zoctn_demo", metavar="DIR", help="default: zoctn_demo")


def _declare_backtest(commands: Any) -> None:
    command = _new_command(
        commands,
        "backtest",
        handler="experiments:backtest",
        purpose="forecast each period from those before it, or without --time cross-validate",
        examples=[
            "loans.csv --target lgd",
            "configs/template.toml",
            "loans.csv --target lgd --time year --coords lon,lat \\\n"
            "      --features ltv,age --first-test 2010 --models boost,boost_spatial --out out",
        ],
    )
    add = command.add_argument
    add("source", metavar="DATA|CONFIG.toml", help="flags override a config file")
    add("--data", metavar="FILE", help="the table, in place of a config file's")
    add("--out", metavar="DIR", help="default: backtest. A run resumes from what is there")
    add("--models", type=_name_list, metavar="A,B", help=_MODELS_HELP)
    add(
        "--first-test",
        metavar="PERIOD",
        help="such as 2010, 2010Q3 or 2010-07 (default: the latest third of the loans)",
    )
    add("--last-test", metavar="PERIOD")
    add("--folds", type=int, metavar="N", help="of the cross-validation, without --time (default: 5)")
    _add_incumbent_flags(command)
    _add_training_flags(command)
    add("--window", type=int, metavar="N", help="train on the last N periods, not on all")
    add("--gap", type=int, metavar="N", help="periods left out before each test period")
    add("--resolved", metavar="COLUMN", help="the workout's end, so that a fold knows only the losses known by then")
    add("--open-workouts", choices=("model", "drop"), help="learn from open loans too (the default), or not")
    add("--exposure", metavar="COLUMN", help="also forecast each period's total loss")
    add("--n-sims", type=int, metavar="N", help="draws of that loss (default: 10000)")
    add("--portfolio", choices=("shock", "joint", "independent"), help="default: shock")
    add("--segments", type=_name_list, metavar="A,B", help="columns to check in the verdict, and to score by")
    add("--trials", type=int, metavar="N", help="tune boosted models with N trials in each fold")
    add("--n-jobs", type=int, metavar="N", help="folds at a time (default: 1, on every core)")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster")
    add("--no-report", action="store_false", default=None, dest="report")
    _add_excel_flag(command)


def _declare_fit(commands: Any) -> None:
    command = _new_command(
        commands,
        "fit",
        handler="models:fit",
        purpose="fit one model and save it",
        examples=["loans.csv --target lgd --time year --zip zip3 --out lgd.zoctn"],
    )
    add = command.add_argument
    add("data", metavar="DATA")
    add("--out", required=True, metavar="MODEL")
    add("--model", help=f"{_MODELS_HELP}. Default: boost, with the GP that the columns allow")
    add("--resolved", metavar="COLUMN", help="the workout's end, blank while open. Learn from open loans too")
    add("--as-of", metavar="DATE", help="the date of the extract, for --resolved")
    _add_training_flags(command)


def _declare_predict(commands: Any) -> None:
    command = _new_command(
        commands,
        "predict",
        handler="models:predict",
        purpose="forecast new loans",
        examples=["lgd.zoctn new.csv --id loan_id --quantiles 0.5,0.99 --out lgd.csv"],
    )
    add = command.add_argument
    add("--out", required=True, metavar="FILE", help="ending in .csv, .tsv or .parquet")
    add("--quantiles", type=_probability_list, metavar="Q,Q", help="default: 0.05,0.5,0.95")
    add("--as-of", metavar="DATE", help="forecast loans that are still open at this date")
    add("--resolved", metavar="COLUMN", help="the workout's end, for --as-of (default: as in fit)")
    _add_forecast_inputs(command)


def _declare_explain(commands: Any) -> None:
    command = _new_command(
        commands,
        "explain",
        handler="models:explain",
        purpose="write a model's SHAP values and their report",
        examples=["lgd.zoctn new.csv --out shap"],
    )
    add = command.add_argument
    add("--out", required=True, metavar="DIR")
    add(
        "--units",
        choices=("latent", "lgd", "cure", "total_loss", "severity"),
        help="of the values in the CSV file (default: latent, but lgd for a hurdle, a scorecard or the blend)",
    )
    add("--max-rows", type=int, default=10_000, metavar="N", help="sample to this size (default: 10000)")
    _add_excel_flag(command)
    _add_forecast_inputs(command)


def _declare_export(commands: Any) -> None:
    command = _new_command(
        commands,
        "export",
        handler="export:export",
        purpose="write a model or a calibration as an SQL query, with test loans to check it by",
        examples=[
            "card.zoctn --dialect oracle --table risk.loans --out lgd.sql",
            "gp.zoctn --period 2026 --places zips.csv",
        ],
    )
    add = command.add_argument
    add(
        "path", metavar="MODEL", help="a scorecard, a linear or boosted ZOC-TN model or hurdle, or a calibration of one"
    )
    add("--out", default="lgd.sql", metavar="FILE", help="default: lgd.sql. The test loans go beside it")
    add("--table", default="loans", metavar="NAME", help="the table or view of loans (default: loans)")
    add(
        "--dialect",
        default="postgres",
        help="postgres (default), sqlserver, oracle, snowflake, bigquery, spark, duckdb or sqlite",
    )
    add("--period", metavar="TIME", help="the period to forecast, for a period effect or a spatio-temporal GP")
    add("--places", metavar="FILE", help="for a GP: the coordinates or ZIP codes of every place that loans may have")
    add(
        "--place-key",
        metavar="COLUMN",
        help="a column of that file by which loans find their place, such as a postcode",
    )
    _add_reading_flags(command)


def _add_ledger_inputs(command: Any) -> None:
    """Add the two files of a ledger and the flags for reading them, which realised-lgd and in-default share."""
    add = command.add_argument
    add("defaults", metavar="DEFAULTS", help="loan_id, default_date, balance, end_date, ending, cure_balance")
    add("flows", metavar="FLOWS", help="loan_id, date, amount, kind")
    add("--spread", type=float, help="added to the rate (default: 0.05)")
    add("--as-of", metavar="DATE", help="of the extract (default: the latest date in the data)")
    add("--max-months", type=float, metavar="N", help="the longest recovery period")
    add("--drawings-in-denominator", action="store_true", default=None)
    add(
        "--column",
        type=_name_and_text,
        action="append",
        dest="columns",
        metavar="OURS=YOURS",
        help="your name for a column, as in loan_id=account; repeatable",
    )
    add(
        "--word",
        type=_name_and_text,
        action="append",
        dest="words",
        metavar="OURS=A,B",
        help="your words for an ending or a kind, as in recovery=payment,sale or ignore=write-off; repeatable",
    )
    add("--duplicates", choices=("warn", "drop", "keep"), help="for flows that repeat in every field (default: warn)")
    add("--flows-sheet", metavar="SHEET", help="of an Excel file of flows; --sheet is that of the defaults")
    _add_reading_flags(command)


def _declare_realised_lgd(commands: Any) -> None:
    command = _new_command(
        commands,
        "realised-lgd",
        handler="ledgers:realised_lgd",
        purpose="turn defaults and cash flows into realised LGD",
        examples=["defaults.csv flows.csv --rate 0.01 --out lgd.csv"],
    )
    command.add_argument("--rate", required=True, help=_RATE_HELP)
    command.add_argument("--out", required=True, metavar="FILE")
    _add_ledger_inputs(command)


def _declare_in_default(commands: Any) -> None:
    command = _new_command(
        commands,
        "in-default",
        handler="ledgers:in_default",
        purpose="forecast the open defaults' final LGD and ELBE from their cash flows",
        examples=["defaults.csv flows.csv --rate 0.01 --features score,product --out in_default"],
    )
    add = command.add_argument
    add("--rate", help=_RATE_HELP)
    add("--out", default="in_default", metavar="DIR", help="default: in_default")
    add("--features", type=_name_list, metavar="A,B", help="columns of the defaults, as at default (default: none)")
    add("--model", metavar="FILE", help="forecast with this saved recovery model and its options, and fit none")
    add("--calibration", metavar="FILE", help="add LGD in default, by this calibration")
    add("--backtest", action="store_true", help="also test the model on the ledger as it stood 1, 2 and 3 years ago")
    add("--cuts", type=_name_list, metavar="DATE,DATE", help="backtest at these dates")
    add("--seed", type=int, dest="random_state", metavar="N")
    _add_groups_flag(command)
    _add_excel_flag(command)
    _add_ledger_inputs(command)


def _declare_calibrate(commands: Any) -> None:
    command = _new_command(
        commands,
        "calibrate",
        handler="regulatory:calibrate",
        purpose="calibrate a model by pool, from its history",
        examples=["lgd.zoctn lgd.csv --downturn-years 2008,2009 --floor mortgage --out calibration"],
    )
    _add_review_inputs(command)
    add = command.add_argument
    add("--target", default="lgd", metavar="COLUMN", help="blank while the workout is open (default: lgd)")
    add("--workout", metavar="COLUMN", help="each loan's months in default, unless the table is from realised-lgd")
    add("--completed", metavar="FILE", help="the open loans' forecasts, from in-default")
    add("--sample-weight", metavar="COLUMN", help="the weights that the model was fitted with")
    add("--pools", default="8", metavar="N|COLUMN", help="the most pools to cut (default: 8), or your own")
    add("--downturn-years", type=_year_list, default=[], metavar="Y,Y", help="chosen from economic indicators")
    add(
        "--stress",
        type=_name_and_value,
        action="append",
        default=[],
        metavar="FEATURE=VALUE",
        help="if none was observed",
    )
    add("--margin-a", type=float, default=0.0, metavar="SHARE", help="for faults of data or method")
    add("--margin-b", type=float, default=0.0, metavar="SHARE", help="for changed conditions")
    add("--confidence", type=float, default=0.9, metavar="LEVEL", help="of margin C (default: 0.9)")
    add("--floor", default="0", help="a share, or mortgage, revolving or unsecured")
    add("--unseen", action="store_false", dest="seen", help="the model was fitted on other loans, and needs no refits")
    add("--seed", type=int, default=0, dest="random_state", metavar="N")


def _declare_monitor(commands: Any) -> None:
    command = _new_command(
        commands,
        "monitor",
        handler="regulatory:monitor",
        purpose="check a model, a calibration or an incumbent on a new batch; exit with 3 if it fails",
        examples=[
            "lgd.zoctn new.csv --target lgd --out monitoring",
            "new.csv --target lgd --incumbent lgd_in_use --out monitoring",
        ],
    )
    _add_review_inputs(command, needs_model=False)
    command.add_argument("--target", metavar="COLUMN", help="the losses, where they are known")
    _add_incumbent_flags(command)


def _declare_freddie(commands: Any) -> None:
    command = _new_command(
        commands,
        "freddie",
        handler="experiments:freddie",
        purpose="turn Freddie Mac's loan-level files into the paper's table",
        examples=["raw --rates MORTGAGE30US.csv --macro states.csv --out freddie.parquet"],
    )
    add = command.add_argument
    add("raw", metavar="RAW", help="a folder of text files or zips")
    add("--out", required=True, metavar="TABLE.parquet")
    add("--rates", metavar="FILE", help="FRED's MORTGAGE30US")
    add("--macro", metavar="FILE", help="state figures, by state_short and year")
    add("--unresolved", action="store_true", help="keep open workouts too, for --resolved")


def _declare_simulation_study(commands: Any) -> None:
    command = _new_command(
        commands,
        "simulation-study",
        handler="experiments:study",
        purpose="run the paper's simulation study",
        examples=["--repetitions 10"],
    )
    add = command.add_argument
    add("--out", default="simulation_study", metavar="DIR", help="default: simulation_study")
    add("--repetitions", type=int, default=100, metavar="N", help="default: 100")
    add("--n-jobs", type=int, default=-1, metavar="N", help="default: every core")
    add("--seed", type=int, default=0, metavar="N")


def parser() -> argparse.ArgumentParser:
    """Return the parser of all commands. In its result, `command` names the function to call with the rest."""
    program = _Parser(
        prog="zoctn-gpb",
        description="Forecast loss given default with the ZOC-TN likelihood, boosted trees and Gaussian processes.",
        epilog="examples:\n  zoctn-gpb demo\n  zoctn-gpb backtest --help\n\n"
        "exit codes: 0 done, 1 a failure (of any fold too), 2 a mistake in the command or its data,\n"
        "3 a failed check of monitor",
    )
    program.add_argument("--version", action="version", version=f"zoctn_gpb {__version__}")
    commands = program.add_subparsers(required=True, metavar="COMMAND")
    _declare_demo(commands)
    _declare_backtest(commands)
    _declare_fit(commands)
    _declare_predict(commands)
    _declare_explain(commands)
    _declare_export(commands)
    _declare_realised_lgd(commands)
    _declare_in_default(commands)
    _declare_calibrate(commands)
    _declare_monitor(commands)
    _declare_freddie(commands)
    _declare_simulation_study(commands)
    return program
