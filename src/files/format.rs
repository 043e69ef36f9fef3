//! The file formats, and the names that announce them.

/// A format that dgp reads and writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

    /// From a file's name, looking past `.gz`.
    pub(super) fn of_file(name: &str) -> Option<Self> {
        Self::named(extension(without_gzip(name))?)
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
    match name.rsplit_once('.') {
        Some((stem, last)) if last.eq_ignore_ascii_case("gz") => stem,
        _ => name,
    }
}

/// What to do with a file that starts with these bytes, if they belong to a format that dgp does not read.
pub(super) fn unsupported(start: &[u8]) -> Option<&'static str> {
    const REMEDIES: [(&[u8], &str); 8] = [
        (b"PK\x03\x04", "it is a workbook or a zip archive; save the sheet as CSV, or unpack it"),
        (b"\xd0\xcf\x11\xe0", "it is an Excel workbook; save the sheet as CSV"),
        (b"\x28\xb5\x2f\xfd", "it is compressed with zstd; unpack it, or use gzip"),
        (b"BZh91AY", "it is compressed with bzip2; unpack it, or use gzip"),
        (b"\xfd7zXZ", "it is compressed with xz; unpack it, or use gzip"),
        (b"ARROW1\0", "it is an Arrow or Feather file; save it as Parquet"),
        (
            b"PAR1\x15",
            "it is Parquet among text files or inside gzip; unpack it, and end its name in .parquet",
        ),
        (b"version https://git-lfs", "it is a Git LFS pointer; run `git lfs pull`"),
    ];
    REMEDIES.iter().find(|(magic, _)| start.starts_with(magic)).map(|(_, remedy)| *remedy)
}
