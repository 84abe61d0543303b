"""Read a Parquet file, or a folder of parts, once it is known to be within the limit."""

import io
import os
from pathlib import Path
from typing import Any

from lowrank_rl.data import frames, unpacking
from lowrank_rl.data.headings import Wanted
from lowrank_rl.data.sheet import Sheet

_KIND = "a Parquet file"


def read(raw: bytes, path: str, wanted: Wanted, limit: int) -> Sheet:
    """Read one file."""
    library = unpacking.module("pyarrow.parquet", "parquet", path)
    with unpacking.blaming(path, _KIND):
        about = library.read_metadata(io.BytesIO(raw))
        _require_small([about], path, limit)
        texts = _text_columns(about.schema.to_arrow_schema())
        table = library.ParquetFile(io.BytesIO(raw), read_dictionary=texts).read()
        frame = table.to_pandas()
    return frames.read(frame, wanted, path)


def read_folder(path: str, wanted: Wanted, limit: int) -> Sheet:
    """Read the parts that Spark, Ray or `partition_cols` write. Folder names give columns."""
    if not any(Path(path).rglob("*.parquet")):
        raise IsADirectoryError(
            f"{path} is a folder with no Parquet parts; pass the path of a table's file."
        )
    library = unpacking.module("pyarrow.dataset", "parquet", path)
    with unpacking.blaming(path, "a folder of Parquet files"):
        parts = library.dataset(os.path.abspath(path), format="parquet", partitioning="hive")
        _require_small([each.metadata for each in parts.get_fragments()], path, limit)
        kind = library.ParquetFileFormat(dictionary_columns=_text_columns(parts.schema))
        parts = library.dataset(os.path.abspath(path), format=kind, partitioning="hive")
        frame = parts.to_table().to_pandas()
    return frames.read(frame, wanted, path)


def _text_columns(schema: Any) -> list[str]:
    """These stay in their dictionaries, so that a long text that is repeated takes no room."""
    return [field.name for field in schema if "string" in str(field.type).partition("<")[0]]


def _require_small(files: list[Any], path: str, limit: int) -> None:
    groups = [about.row_group(place) for about in files for place in range(about.num_row_groups)]
    values = sum(each.column(i).num_values for each in groups for i in range(each.num_columns))
    unpacking.require(max(sum(each.total_byte_size for each in groups), 8 * values), path, limit)
