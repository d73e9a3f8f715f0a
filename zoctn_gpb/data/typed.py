"""The formats that carry their columns' types: Parquet, Stata and SAS."""

import codecs
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from zoctn_gpb import _columns
from zoctn_gpb.data.containers import decoding
from zoctn_gpb.errors import InputError, listing, quoted, warn

_PIECE = 200_000  # rows
Kinds = Mapping[int, str | None]  # of the columns that are used, by position
_NO_VALUE = re.compile(
    r"missing|unknown|not (available|applicable|known|reported|stated)|no (data|answer|score|value)|^n\W?a\W?$|refused"
    r"|don.?t know",
    re.IGNORECASE,
)
# SAS keeps a date as days, and a moment as seconds, since 1960. Only a column's format says which it is.
_SAS_START = pd.Timestamp("1960-01-01")
_SAS_MOMENT = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|[BE]8601(D[NTXZ]|LX)|IS8601D[NTZ]|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DAY = re.compile(
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?"
    r"|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|([BE]|IS)8601DA|NLDATE[A-Z]*|H(EB)?DATE|MINGUO|NENGO"
    r"|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)"
)
_SAS_CLOCK = re.compile(r"TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|([BE]|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)")


def _numbered(pieces: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """A library's pieces, with their rows numbered from 1."""
    start = 1
    while True:
        with decoding():
            piece = next(pieces, None)
        if piece is None:
            return
        yield piece.set_axis(pd.RangeIndex(start, start + len(piece)))
        start += len(piece)


class Parquet:
    def __init__(self, path: Path) -> None:
        import pyarrow.parquet

        self._path = path
        with decoding(), pa.OSFile(str(path)) as file:
            schema = pyarrow.parquet.read_schema(file)
        self._fields = [field for field in schema if not re.fullmatch(r"__index_level_\d+__", field.name)]
        self.header = [field.name for field in self._fields]

    def _batches(self, read: list[int]) -> Iterator[pd.DataFrame]:
        import pyarrow.parquet

        names = [self.header[j] for j in read]
        with pa.OSFile(str(self._path)) as file:
            for batch in pyarrow.parquet.ParquetFile(file, pre_buffer=False).iter_batches(_PIECE, columns=names):
                table = pa.Table.from_batches([batch]).replace_schema_metadata()
                frame = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
                yield pd.DataFrame({j: frame[name] for j, name in zip(read, names)})

    def pieces(self, kinds: Kinds) -> Iterator[pd.DataFrame]:
        """The used columns, and the first if it is text and so could say that a row is a total."""
        is_text = pa.types.is_string(self._fields[0].type) or pa.types.is_large_string(self._fields[0].type)
        return _numbered(self._batches(sorted({*kinds, 0} if is_text else kinds)))


def _with_labels(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Codes as their labels, in the codes' order. A code without one stands for itself."""
    names = {code: labels.get(code, _columns.label(code)) for code in sorted({*labels, *values.dropna().unique()})}
    return values.map(names).astype(pd.CategoricalDtype(list(dict.fromkeys(names.values()))))


class Stata:
    """A column's value labels make it categories, unless they mark just a few special values of a number."""

    def __init__(self, path: Path) -> None:
        import pyreadstat

        self._path = path
        with decoding():
            facts = pyreadstat.read_dta(str(path), metadataonly=True, encoding="iso-8859-1")[1]
            with pd.read_stata(path, iterator=True, compression=None) as reader:
                self.header, sets = list(reader.variable_labels()), reader.value_labels()
        used = [facts.variable_to_label.get(name, "") for name in facts.column_names]
        self._labels = [sets.get(name) or sets.get(name.encode("iso-8859-1").decode(errors="replace")) for name in used]

    def _batches(self) -> Iterator[pd.DataFrame]:
        with pd.read_stata(self._path, chunksize=_PIECE, convert_categoricals=False, compression=None) as reader:
            yield from (piece.set_axis(range(len(self.header)), axis=1) for piece in reader)

    def _is_coded(self, j: int, values: pd.Series, kind: str | None) -> bool:
        labels = self._labels[j]
        blanks = [code for code, label in labels.items() if _NO_VALUE.search(label)]
        distinct = pd.Series(values.dropna().unique())
        labelled = distinct.isin(list(labels))
        if kind in ("text", "raw") or (kind is None and labelled[~distinct.isin(blanks)].mean() >= 0.5):
            return kind != "raw" or bool(labelled.all())
        if labelled.any():
            shown = listing((f"{code} = {labels[code]}" for code in map(int, distinct[labelled])), 4)
            lost = f" {listing(map(int, blanks))} is taken as missing." if blanks else ""
            warn(f"The column {quoted(self.header[j])} is read as numbers, though some have labels: {shown}.{lost}")
        return False

    def pieces(self, kinds: Kinds) -> Iterator[pd.DataFrame]:
        coded: dict[int, bool] = {}
        for piece in _numbered(self._batches()):
            for j in (j for j in kinds if self._labels[j] and piece[j].dtype.kind in "iuf"):
                if j not in coded:
                    coded[j] = self._is_coded(j, piece[j], kinds[j])
                if coded[j]:
                    piece[j] = _with_labels(piece[j], self._labels[j])
                elif kinds[j] != "raw":
                    blanks = [code for code, label in self._labels[j].items() if _NO_VALUE.search(label)]
                    piece[j] = piece[j].mask(piece[j].isin(blanks))
            yield piece


def _by_sas_format(values: pd.Series, form: str, name: str) -> pd.Series:
    form = re.sub(r"\d*\.?\d*$", "", form.upper())
    unit = "D" if _SAS_DAY.fullmatch(form) else "s"
    if values.dtype.kind != "f" or not (unit == "D" or _SAS_MOMENT.fullmatch(form) or _SAS_CLOCK.fullmatch(form)):
        return values
    seconds = (values * (86_400 if unit == "D" else 1)).round().to_numpy()
    if (abs(seconds) > 3e11).any():
        raise InputError(
            f"The column {quoted(name)} has the format {form}, but holds numbers that are no dates. Correct it."
        )
    lengths = seconds.astype("timedelta64[s]")
    return pd.Series(
        lengths if _SAS_CLOCK.fullmatch(form) else _SAS_START.as_unit("s").to_numpy() + lengths, values.index
    )


def _iconv_name(encoding: str) -> str:
    """Return the encoding's name for iconv, which decodes SAS files and lacks spellings such as latin-1."""
    try:
        standard = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return standard if standard.startswith(("iso8859", "cp125")) else encoding


class SAS:
    def __init__(self, path: Path, is_transport: bool, encoding: str | None) -> None:
        import pyreadstat

        if is_transport and path.stat().st_size % 80:  # it has no count of its rows, but whole records
            raise InputError("It is cut short. Export it again.")
        self._read = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
        self._path, self._encoding = str(path), encoding
        facts = self._decoded(metadataonly=True)[1]
        self._n_rows = facts.number_rows or math.inf  # a transport file does not count them
        self.header = list(facts.column_names)
        self._formats = [facts.original_variable_types.get(name) or "" for name in self.header]

    def _decoded(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        """Return pyreadstat's rows and metadata in the user's encoding. Every reading of the file goes through here."""
        import pyreadstat

        encoding = _iconv_name(self._encoding) if self._encoding else None
        with decoding():
            try:
                return self._read(self._path, encoding=encoding, **options)
            except pyreadstat.ReadstatError as error:
                if "unsupported character set" in str(error):
                    cause = f"The encoding {quoted(self._encoding)}" if encoding else "The encoding that it declares"
                    raise InputError(
                        f"{cause} is unknown for SAS files. Give --encoding a name such as utf-8, cp1252 or latin1."
                    ) from error
                if "Unable to convert string" in str(error):
                    raise InputError(
                        f"Its text is not valid {self._encoding or 'in the encoding that it declares'}. "
                        "Name its code page with --encoding."
                    ) from error
                raise

    def _batches(self, names: list[str]) -> Iterator[pd.DataFrame]:
        """Yield the named columns, some rows at a time.

        pyreadstat's `read_file_in_chunks` would do so too, but it first reads the labels without the encoding.
        """
        offset = 0
        while offset < self._n_rows:
            rows = {"row_offset": offset, "row_limit": _PIECE}
            frame, _ = self._decoded(usecols=names, disable_datetime_conversion=True, **rows)
            if not len(frame):
                return
            yield frame
            offset += _PIECE

    def pieces(self, kinds: Kinds) -> Iterator[pd.DataFrame]:
        names = [self.header[j] for j in sorted(kinds)]
        for piece in _numbered(self._batches(names)):
            yield pd.DataFrame(
                {j: _by_sas_format(piece[self.header[j]], self._formats[j], self.header[j]) for j in sorted(kinds)}
            )
