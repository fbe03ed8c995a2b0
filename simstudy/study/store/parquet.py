"""One Parquet file of a store: its columns, and how it is written and checked."""

import hashlib
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.errors import InputError
from simstudy.measures.fits import PENALTY
from simstudy.simulate.generators.base import EVENT_COUNTS

ESTIMATES = ("estimate", "se", "lower", "upper")
_FORMAT_1 = {
    "cell": pa.string(),
    "scenario": pa.string(),
    "method": pa.string(),
    "replicate": pa.int32(),
    "status": pa.string(),
    "message": pa.string(),
    "msep": pa.float64(),
    "cpu_seconds": pa.float32(),
    "modelled": pa.list_(pa.string()),
    "transition": pa.list_(pa.string()),
    "covariate": pa.list_(pa.int32()),
    **dict.fromkeys(ESTIMATES, pa.list_(pa.float32())),
    **dict.fromkeys(EVENT_COUNTS, pa.int32()),
}
_SINCE_FORMAT_2 = {
    **dict.fromkeys(PENALTY, pa.float64()),
    "warnings": pa.list_(pa.string()),
    "measure": pa.list_(pa.string()),
    "score": pa.list_(pa.float64()),
    "revision": pa.int32(),
}
SCHEMA = pa.schema(_FORMAT_1 | _SINCE_FORMAT_2)
FLOAT_COLUMNS = ["msep", "cpu_seconds", *(f"{name}.list.element" for name in (*ESTIMATES, "score"))]
OTHER_COLUMNS = [
    *("cell", "scenario", "method", "status", "message", *EVENT_COUNTS, *PENALTY),
    *(f"{n}.list.element" for n in ("modelled", "transition", "covariate", "warnings", "measure")),
]


def encode(table: pa.Table) -> bytes:
    """The file's content, with a checksum on every page."""
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        compression_level=9 if len(table) > 100 else 1,
        use_dictionary=OTHER_COLUMNS,
        use_byte_stream_split=FLOAT_COLUMNS,
        write_statistics=False,
        write_page_checksum=True,
        store_schema=False,
    )
    return sink.getvalue().to_pybytes()


def file_name(kind: str, content: bytes) -> str:
    """The hash in the name covers what page checksums do not: the headers and the footer."""
    return f"{kind}-{hashlib.sha256(content).hexdigest()[:16]}.parquet"


def read_part(path: Path) -> pa.Table:
    """A file of any format, with nulls in the columns that its format lacks."""
    content = path.read_bytes()
    named = re.fullmatch(r"(part|fits)-[0-9a-f]{16}\.parquet", path.name)
    intact = named and file_name(named[1], content) == path.name
    # pandas and R leave this key, and we never do: such a file was saved again on purpose.
    if not named or intact or b"ARROW:schema" in content:
        try:
            return _decode(content)
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            if intact:
                raise InputError(
                    f"{path} is intact, but pyarrow {pa.__version__} cannot read it ({error}); "
                    "upgrade pyarrow"
                ) from None
    raise InputError(
        f"{path} is damaged or is not a file of results. Move it out of the store, "
        "and `simstudy run` computes what it held again"
    )


def _decode(content: bytes) -> pa.Table:
    file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
    table = file.read(use_threads=False)
    for name, kind in _SINCE_FORMAT_2.items():
        if name not in table.column_names:
            table = table.append_column(name, pa.nulls(len(table), kind))
    return table.select(SCHEMA.names).cast(SCHEMA)
