//! The file formats, and the names that announce them.

/// A format that dgp reads and writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum FileFormat {
    Parquet,
    Csv,
    Tsv,
    JsonLines,
}

impl FileFormat {
    /// From an extension or a `STORED AS` word, in any letter case.
    pub(super) fn named(word: &str) -> Option<Self> {
        match word.to_ascii_lowercase().as_str() {
            "parquet" | "pq" | "parq" => Some(Self::Parquet),
            "csv" => Some(Self::Csv),
            "tsv" | "tab" => Some(Self::Tsv),
            "jsonl" | "ndjson" | "json" => Some(Self::JsonLines),
            _ => None,
        }
    }

    /// From a file's name, looking past `.gz` and `.zst`.
    pub(super) fn of_file(name: &str) -> Option<Self> {
        Self::named(extension(without_compression(name))?)
    }

    pub(super) fn extension(self) -> &'static str {
        match self {
            Self::Parquet => "parquet",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::JsonLines => "jsonl",
        }
    }

    /// Whether files of the two formats can make one table.
    pub(super) fn goes_with(self, other: Self) -> bool {
        self == other || [self, other].iter().all(|format| matches!(format, Self::Csv | Self::Tsv))
    }
}

pub(super) fn extension(name: &str) -> Option<&str> {
    std::path::Path::new(name).extension()?.to_str()
}

pub(super) fn without_gzip(name: &str) -> &str {
    without_any(name, &["gz"])
}

pub(super) fn without_compression(name: &str) -> &str {
    without_any(name, &["gz", "zst", "zstd"])
}

/// Whether the name is that of a workbook or a zip archive.
pub(super) fn is_container(name: &str) -> bool {
    without_any(name, &["xlsx", "xlsm", "xlsb", "xls", "ods", "zip"]) != name
}

fn without_any<'a>(name: &'a str, extensions: &[&str]) -> &'a str {
    match name.rsplit_once('.') {
        Some((stem, last)) if extensions.iter().any(|extension| last.eq_ignore_ascii_case(extension)) => stem,
        _ => name,
    }
}

/// How much of a file's start tells its format.
pub(super) const SIGNATURE_BYTES: u64 = 512;

/// What to do with a file that starts with these bytes, if they belong to a format that dgp does not read.
pub(super) fn unsupported(start: &[u8]) -> Option<String> {
    const UNPACK: &str = "unpack it";
    const EXPORT: &str = "export the table as CSV or Parquet";
    const SIGNATURES: [(usize, &[u8], &str, &str); 36] = [
        (0, b"PK\x03\x04", "a workbook or a zip archive inside another archive", UNPACK),
        (0, b"\xd0\xcf\x11\xe0", "a workbook inside an archive", UNPACK),
        (
            0,
            b"PAR1\x15",
            "Parquet among text files or inside an archive",
            "unpack it, and end its name in .parquet",
        ),
        (4, b"1AY&SY", "compressed with bzip2", "unpack it, or use gzip or zstd"),
        (0, b"\xfd7zXZ", "compressed with xz", "unpack it, or use gzip or zstd"),
        (0, b"\x04\x22\x4d\x18", "compressed with LZ4", "unpack it, or use gzip or zstd"),
        (257, b"ustar\0", "a tar archive", UNPACK),
        (257, b"ustar  \0", "a tar archive", UNPACK),
        (0, b"7z\xbc\xaf", "a 7-Zip archive", UNPACK),
        (0, b"Rar!\x1a", "a RAR archive", UNPACK),
        (0, b"ARROW1\0", "an Arrow or Feather file", EXPORT),
        (0, b"\xff\xff\xff\xff", "an Arrow stream", EXPORT),
        (0, b"Obj\x01", "an Avro file", EXPORT),
        (0, b"SQLite format 3\0", "a SQLite database", EXPORT),
        (8, b"DUCK\x40\0", "a DuckDB database", EXPORT),
        (0, b"\0\x01\0\0Standard ", "an Access database", EXPORT),
        (0, b"<stata_dta>", "a Stata file", EXPORT),
        (12, b"\xc2\xea\x81\x60", "a SAS data set", EXPORT),
        (0, b"HEADER RECORD*******", "a SAS transport file", EXPORT),
        (0, b"$FL2", "an SPSS file", EXPORT),
        (0, b"$FL3", "an SPSS file", EXPORT),
        (0, b"X\n\0\0\0", "an R data file", EXPORT),
        (0, b"RDX2\n", "an R data file", EXPORT),
        (0, b"RDX3\n", "an R data file", EXPORT),
        (0, b"MATLAB 5.0 MAT", "a MATLAB file", EXPORT),
        (0, b"MATLAB 7.3 MAT", "a MATLAB file", EXPORT),
        (0, b"\x89HDF", "an HDF5 or NetCDF file", EXPORT),
        (0, b"CDF\x01", "a NetCDF file", EXPORT),
        (0, b"CDF\x02", "a NetCDF file", EXPORT),
        (0, b"\x93NUMPY", "a NumPy array", EXPORT),
        (0, b"%PDF-", "a PDF document", EXPORT),
        (0, b"<?xml ", "an XML document", EXPORT),
        (0, b"<!DOCTYPE html", "a web page", "download the data file itself"),
        (0, b"<!doctype html", "a web page", "download the data file itself"),
        (0, b"<html", "a web page", "download the data file itself"),
        (0, b"version https://git-lfs", "a Git LFS pointer", "run `git lfs pull`"),
    ];
    let (format, remedy) = match start {
        // Up to version 12: the format's number, the byte order, then 1 and 0.
        [104..=115, 1 | 2, 1, 0, ..] => ("a Stata file", EXPORT),
        [0x80, 2..=5, ..] => ("a Python pickle", EXPORT),
        // A column may be named ORC, but its file is text.
        [b'O', b'R', b'C', rest @ ..] if rest.iter().take(16).any(|byte| *byte < b'\t') => {
            ("an ORC file", EXPORT)
        }
        _ => {
            let is_at = |at: usize, magic| start.get(at..).is_some_and(|rest| rest.starts_with(magic));
            let text_start = start.len() - start.trim_ascii_start().len();
            let found = SIGNATURES
                .iter()
                .find(|(at, magic, ..)| is_at(*at, magic) || (magic[0] == b'<' && is_at(text_start, magic)));
            found.map(|(_, _, format, remedy)| (*format, *remedy))?
        }
    };
    Some(format!("it is {format}, which dgp does not read; {remedy}"))
}
