"""Read the formats that carry their columns' types: Parquet, Stata and SAS."""

import codecs
import math
import os
import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from zoctn_gpb import _columns
from zoctn_gpb.data.containers import as_input_errors
from zoctn_gpb.errors import InputError, listing, quoted, warn

KindByPosition = Mapping[int, str | None]  # This gives the kind, as `ColumnParser` has it, of each column that is used.

_ROWS_PER_PIECE = 200_000
_LABEL_OF_MISSING_VALUE = re.compile(
    r"missing|unknown|not (available|applicable|known|reported|stated)|no (data|answer|score|value)|^n\W?a\W?$|refused"
    r"|don.?t know",
    re.IGNORECASE,
)
# SAS keeps a date as days, and a moment as seconds, since 1960. Only a column's format says which it is.
_SAS_EPOCH = pd.Timestamp("1960-01-01")
_SAS_DATETIME_FORMAT = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|[BE]8601(D[NTXZ]|LX)|IS8601D[NTZ]|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DATE_FORMAT = re.compile(
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?"
    r"|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]|([BE]|IS)8601DA|NLDATE[A-Z]*|H(EB)?DATE|MINGUO|NENGO"
    r"|[A-Z]{3}DF(D[DEN]|DWN|M[NY]|W[DK]X)"
)
_SAS_TIME_FORMAT = re.compile(r"TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|([BE]|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)")
_SECONDS_PER_DAY = 86_400
_MAX_SECONDS_FROM_EPOCH = 3e11  # This is about 9,500 years.
_LAST_TRANSPORT_HEADER = b"HEADER RECORD*******OBS"  # The rows follow the record that starts with this.
_TRANSPORT_RECORD_BYTES = 80


def _with_row_numbers(pieces: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Yield a library's pieces with their rows numbered from 1, and turn its errors into ours."""
    first_row = 1
    while True:
        with as_input_errors():
            piece = next(pieces, None)
        if piece is None:
            return
        yield piece.set_axis(pd.RangeIndex(first_row, first_row + len(piece)))
        first_row += len(piece)


class Parquet:
    """The table in a Parquet file, without any unnamed index that pandas stored in it."""

    def __init__(self, path: Path) -> None:
        import pyarrow.parquet

        self._path = path
        with as_input_errors(), pa.OSFile(str(path)) as file:
            schema = pyarrow.parquet.read_schema(file)
        self._fields = [field for field in schema if not re.fullmatch(r"__index_level_\d+__", field.name)]
        self.header = [field.name for field in self._fields]

    def _batches(self, positions: list[int]) -> Iterator[pd.DataFrame]:
        """Yield the columns at `positions`, some rows at a time. Integers stay exact even where some are missing."""
        import pyarrow.parquet

        names = [self.header[j] for j in positions]
        with pa.OSFile(str(self._path)) as file:
            parquet = pyarrow.parquet.ParquetFile(file, pre_buffer=False)
            for batch in parquet.iter_batches(_ROWS_PER_PIECE, columns=names):
                table = pa.Table.from_batches([batch]).replace_schema_metadata()
                frame = table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
                yield pd.DataFrame({j: frame[name] for j, name in zip(positions, names)})

    def pieces(self, kinds: KindByPosition) -> Iterator[pd.DataFrame]:
        """Yield the used columns, and also the first if it is text and so could say that a row is a total."""
        first_type = self._fields[0].type
        first_is_text = pa.types.is_string(first_type) or pa.types.is_large_string(first_type)
        return _with_row_numbers(self._batches(sorted({*kinds, 0} if first_is_text else kinds)))


def _codes_as_labels(codes: pd.Series, value_labels: Mapping[Any, str]) -> pd.Series:
    """Return the codes as categories, named by their labels and ordered by code. A code without a label is its own."""
    all_codes = sorted({*value_labels, *codes.dropna().unique()})
    label_of = {code: value_labels.get(code, _columns.label(code)) for code in all_codes}
    return codes.map(label_of).astype(pd.CategoricalDtype(list(dict.fromkeys(label_of.values()))))


def _missing_codes(value_labels: Mapping[Any, str]) -> list[Any]:
    """Return the codes whose labels, such as "not available", say that there is no value."""
    return [code for code, label in value_labels.items() if _LABEL_OF_MISSING_VALUE.search(label)]


class Stata:
    """The table in a Stata file. Value labels make a column categorical, unless they mark a few special numbers."""

    def __init__(self, path: Path) -> None:
        import pyreadstat

        self._path = path
        with as_input_errors():
            # pyreadstat tells which set of labels each column uses, and pandas reads the sets.
            _, metadata = pyreadstat.read_dta(str(path), metadataonly=True, encoding="iso-8859-1")
            with pd.read_stata(path, iterator=True, compression=None) as reader:
                self.header = list(reader.variable_labels())
                label_sets = reader.value_labels()
        set_names = [metadata.variable_to_label.get(name, "") for name in metadata.column_names]
        self._value_labels = [
            label_sets.get(name) or label_sets.get(name.encode("iso-8859-1").decode(errors="replace"))
            for name in set_names
        ]

    def _batches(self) -> Iterator[pd.DataFrame]:
        """Yield all columns under their positions, some rows at a time, with codes left as numbers."""
        with pd.read_stata(
            self._path, chunksize=_ROWS_PER_PIECE, convert_categoricals=False, compression=None
        ) as reader:
            yield from (piece.set_axis(range(len(self.header)), axis=1) for piece in reader)

    def _is_categorical(self, position: int, values: pd.Series, kind: str | None) -> bool:
        """Tell whether a numeric column with value labels is read as those labels. If not, warn that it has some.

        It is if text was asked for; if it is passed on raw and every value has a label; or if its kind is open and at
        least half of its distinct values, other than codes for missing, have labels.
        """
        value_labels = self._value_labels[position]
        missing_codes = _missing_codes(value_labels)
        distinct = pd.Series(values.dropna().unique())
        has_label = distinct.isin(list(value_labels))
        if kind == "raw":
            return bool(has_label.all())
        if kind == "text" or (kind is None and has_label[~distinct.isin(missing_codes)].mean() >= 0.5):
            return True
        if has_label.any():
            examples = listing((f"{code} = {value_labels[code]}" for code in map(int, distinct[has_label])), 4)
            note = f" {listing(map(int, missing_codes))} is taken as missing." if missing_codes else ""
            name = quoted(self.header[position])
            warn(f"The column {name} is read as numbers, though some have labels: {examples}.{note}")
        return False

    def pieces(self, kinds: KindByPosition) -> Iterator[pd.DataFrame]:
        """Yield the table with value labels applied to the used columns. The first piece settles which get them."""
        is_categorical: dict[int, bool] = {}
        for piece in _with_row_numbers(self._batches()):
            for j, kind in kinds.items():
                value_labels = self._value_labels[j]
                if not value_labels or piece[j].dtype.kind not in "iuf":
                    continue
                if j not in is_categorical:
                    is_categorical[j] = self._is_categorical(j, piece[j], kind)
                if is_categorical[j]:
                    piece[j] = _codes_as_labels(piece[j], value_labels)
                elif kind != "raw":
                    piece[j] = piece[j].mask(piece[j].isin(_missing_codes(value_labels)))
            yield piece


def _apply_sas_format(values: pd.Series, sas_format: str, name: str) -> pd.Series:
    """Return a SAS column as timestamps or durations if its format, such as DATE9., says so, and else unchanged."""
    sas_format = re.sub(r"\d*\.?\d*$", "", sas_format.upper())  # The width and the decimals do not matter.
    is_date = _SAS_DATE_FORMAT.fullmatch(sas_format)
    is_time = _SAS_TIME_FORMAT.fullmatch(sas_format)
    if values.dtype.kind != "f" or not (is_date or is_time or _SAS_DATETIME_FORMAT.fullmatch(sas_format)):
        return values
    seconds = (values * (_SECONDS_PER_DAY if is_date else 1)).round().to_numpy()
    if (abs(seconds) > _MAX_SECONDS_FROM_EPOCH).any():
        raise InputError(
            f"The column {quoted(name)} has the format {sas_format}, but holds numbers that are no dates. Correct it."
        )
    durations = seconds.astype("timedelta64[s]")
    return pd.Series(durations if is_time else _SAS_EPOCH.as_unit("s").to_numpy() + durations, values.index)


def _iconv_name(encoding: str) -> str:
    """Return the encoding's name for iconv, which decodes SAS files and lacks spellings such as latin-1."""
    try:
        standard = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return standard if standard.startswith(("iso8859", "cp125")) else encoding


def _encoding_error(encoding: str | None, reason: Exception) -> InputError:
    """Return the error for a SAS file that is sound, but cannot be read in this `encoding`, or in its own if None."""
    subject = f"the encoding {quoted(encoding)}" if encoding else "the encoding that it declares"
    return InputError(
        f"Its text cannot be read in {subject} ({reason}). Name its code page with --encoding, such as utf-8, cp1252 "
        "or latin1."
    )


def _ends_within_a_row(path: Path, row_bytes: int) -> bool:
    """Tell whether a transport file ends in part of a row. After its last row, a whole one has only blanks."""
    with open(path, "rb") as file:
        records = iter(partial(file.read, _TRANSPORT_RECORD_BYTES), b"")
        if not row_bytes or not any(record.startswith(_LAST_TRANSPORT_HEADER) for record in records):
            return False
        n_bytes_left_over = (path.stat().st_size - file.tell()) % row_bytes
        file.seek(-n_bytes_left_over, os.SEEK_END)
        return bool(file.read().strip(b" \0"))


class SAS:
    """The table in a SAS data set (.sas7bdat) or transport file (.xpt). An `encoding` overrides the file's own."""

    def __init__(self, path: Path, is_transport: bool, encoding: str | None) -> None:
        import pyreadstat

        # A transport file does not count its rows, but it consists of whole records.
        if is_transport and path.stat().st_size % _TRANSPORT_RECORD_BYTES:
            raise InputError("It is cut short. Export it again.")
        self._pyreadstat_reader = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
        self._path = str(path)
        self._encoding = encoding
        _, metadata = self._read(metadataonly=True)
        if is_transport and _ends_within_a_row(path, sum(metadata.variable_storage_width.values())):
            raise InputError("It is cut short. Export it again.")
        self._n_rows = metadata.number_rows or math.inf
        self.header = list(metadata.column_names)
        self._formats = [metadata.original_variable_types.get(name) or "" for name in self.header]

    def _read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        """Return pyreadstat's rows and metadata in the user's encoding. Every reading of the file goes through here."""
        import pyreadstat

        encoding = _iconv_name(self._encoding) if self._encoding else None
        with as_input_errors():
            try:
                return self._pyreadstat_reader(self._path, encoding=encoding, **options)
            except pyreadstat.ReadstatError as error:
                # Every byte is valid in Latin-1. So a damaged file fails here again, and a wrong encoding does not.
                self._pyreadstat_reader(self._path, encoding=_iconv_name("latin-1"), **options)
                raise _encoding_error(self._encoding, error) from error

    def _batches(self, names: list[str]) -> Iterator[pd.DataFrame]:
        """Yield the named columns, some rows at a time.

        pyreadstat's `read_file_in_chunks` would do so too, but it first reads the labels without the encoding.
        """
        offset = 0
        while offset < self._n_rows:
            frame, _ = self._read(
                usecols=names, disable_datetime_conversion=True, row_offset=offset, row_limit=_ROWS_PER_PIECE
            )
            if not len(frame):
                return
            yield frame
            offset += _ROWS_PER_PIECE

    def pieces(self, kinds: KindByPosition) -> Iterator[pd.DataFrame]:
        """Yield the used columns under their positions, with dates and times converted by their SAS formats."""
        names = {j: self.header[j] for j in sorted(kinds)}
        for piece in _with_row_numbers(self._batches(list(names.values()))):
            yield pd.DataFrame({j: _apply_sas_format(piece[name], self._formats[j], name) for j, name in names.items()})
