"""The formats, and the marks by which each is recognised. A new one is a module and a line in FORMATS."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Format:
    module: str
    """In `nestdata.formats`, with `open_part`. A text format has neither mark below, but `recognises`."""
    magic: tuple[bytes, ...] = ()
    zip_member: str | None = None


FORMATS = {
    "parquet": Format("parquet", magic=(b"PAR1\x15", b"PAR1\x19")),
    "arrow": Format("arrow_files", magic=(b"ARROW1", b"FEA1\0", b"\xff\xff\xff\xff")),
    "npy": Format("numpy_files", magic=(b"\x93NUMPY",)),
    "npz": Format("numpy_files", zip_member=r".*\.npy"),
    "xlsx": Format("excel", zip_member=r"xl/workbook\.xml"),
    "jsonl": Format("json_lines"),
    "libsvm": Format("libsvm"),
    "csv": Format("delimited"),
}
