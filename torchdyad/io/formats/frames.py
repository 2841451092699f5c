"""Data frames in binary files: Parquet, Stata and SPSS. Their value labels and missing values hold."""

import io
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import compute

from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.io.files import File
from torchdyad.io.tables import check_text
from torchdyad.messages import listing
from torchdyad.support import limits


def read_parquet(file: File) -> pd.DataFrame:
    from pyarrow import parquet

    plain = parquet.ParquetFile(io.BytesIO(file.data))
    about = plain.metadata
    chunks = [
        about.row_group(g).column(k) for g in range(about.num_row_groups) for k in range(about.num_columns)
    ]
    limits.check_table(about.num_rows, sum(chunk.num_values for chunk in chunks), file.name)
    check_text(sum(chunk.total_uncompressed_size for chunk in chunks), file.name)
    # A first pass measures the text while repeated strings still stand once. Those stored as differences
    # cannot be read so, and come a few rows at a time.
    texts = [chunk for chunk in chunks if "BYTE_ARRAY" in chunk.physical_type]
    stepwise = {
        chunk.path_in_schema
        for chunk in texts
        if chunk.physical_type != "BYTE_ARRAY" or any("DELTA" in each for each in chunk.encodings)
    }
    size = 0
    names = list(dict.fromkeys(chunk.path_in_schema for chunk in texts))
    coded = parquet.ParquetFile(io.BytesIO(file.data), read_dictionary=list(set(names) - stepwise))
    for name in names:
        for batch in coded.iter_batches(
            512 if name in stepwise else 2**20, columns=[name], use_threads=False
        ):
            check_text(size := size + sum(map(_expanded_bytes, batch.columns)), file.name)
    limits.afford(3 * size, file.name)
    return plain.read(use_threads=False).to_pandas(integer_object_nulls=True)


def _expanded_bytes(array: Any) -> int:
    if pa.types.is_dictionary(array.type):
        return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if pa.types.is_struct(array.type):
        return sum(map(_expanded_bytes, array.flatten()))
    return _expanded_bytes(array.values) if pa.types.is_nested(array.type) else array.nbytes


def read_stata(file: File) -> pd.DataFrame:
    return _by_readstat(file, "read_dta")


def read_spss(file: File) -> pd.DataFrame:
    return _by_readstat(file, "read_sav")


def _by_readstat(file: File, name: str) -> pd.DataFrame:
    import pyreadstat

    read = getattr(pyreadstat, name)
    about = read(io.BytesIO(file.data), metadataonly=True)[1]
    rows = about.number_rows or 0
    limits.check_table(rows, rows * about.number_columns, file.name)
    check_text(rows * sum(about.variable_storage_width.values()), file.name)
    frame, about = read(io.BytesIO(file.data))
    for column, labels in about.variable_value_labels.items():
        frame[column] = labelled(frame[column], labels, file.record)
    return frame


def labelled(values: pd.Series, labels: Mapping[Any, str], record: Record) -> pd.Series:
    """Categories if every value has a label. A scale with labels for some values only stays a number."""
    used = set(values.dropna())
    named = {value: labels[value] for value in sorted(used & labels.keys())}
    if used and len(set(named.values())) == len(used):
        record.note("labels", f"'{values.name}'")
        return values.map(named).astype(pd.CategoricalDtype(list(named.values())))
    rest = used - named.keys()
    if values.dtype.kind in "iuf" and rest:
        gap = max(max(rest) - min(rest), 1) / 2
        apart = {
            value: name for value, name in named.items() if not min(rest) - gap <= value <= max(rest) + gap
        }
        if apart and len(rest) > 1:
            record.warn(
                "labelled_numbers",
                f"{record.where}: '{values.name}' is read as numbers, though it labels "
                f"{listing(f'{label(value)} as {name!r}' for value, name in apart.items())}. If those are no "
                f"answers, set missing_values=[{', '.join(map(label, apart))}].",
            )
    return values
