//! The settings of reading and writing, and what a caller knows about a table's columns.

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use encoding_rs::Encoding;
use serde::Serialize;

use crate::error::suggestion;
use crate::{Error, Result};

const READING: &str = "Reading CSV, JSON and workbooks";

/// The order of day, month and year in a date such as `01/02/2024`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

/// What separates a number's whole part from its fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum DecimalMark {
    #[value(alias = ".", alias = "dot")]
    Point,
    #[value(alias = ",")]
    Comma,
}

/// Settles what a text file leaves ambiguous. Whatever is not set is detected.
#[derive(Args, Clone, Debug, Default, PartialEq, Eq, Hash, Serialize)]
pub(crate) struct ReadOptions {
    /// How to read a date such as 01/02/2024
    #[arg(long, global = true, env = "DGP_DATE_ORDER", help_heading = READING, value_name = "ORDER")]
    #[arg(ignore_case = true)]
    pub(super) date_order: Option<DateOrder>,

    /// The decimal mark; the other one then separates thousands
    #[arg(long, global = true, env = "DGP_DECIMAL_MARK", help_heading = READING, value_name = "MARK")]
    #[arg(ignore_case = true)]
    pub(super) decimal_mark: Option<DecimalMark>,

    /// The character between cells, or comma, semicolon, tab, pipe or space
    #[arg(long, global = true, env = "DGP_DELIMITER", help_heading = READING, value_name = "CHAR")]
    #[arg(value_parser = parse_delimiter)]
    pub(super) delimiter: Option<u8>,

    /// The text encoding, such as utf-8, windows-1252 or shift_jis
    #[arg(long, global = true, env = "DGP_ENCODING", help_heading = READING, value_name = "NAME")]
    #[arg(value_parser = parse_encoding)]
    encoding: Option<String>,

    /// More spellings of a missing value, such as unknown,-999
    #[arg(long, global = true, env = "DGP_NULL_VALUES", help_heading = READING, value_name = "A,B")]
    #[arg(value_delimiter = ',', allow_hyphen_values = true)]
    pub(super) null_values: Vec<String>,

    /// Columns to keep as text, whatever their cells look like
    #[arg(long, global = true, env = "DGP_TEXT_COLUMNS", help_heading = READING, value_name = "A,B")]
    #[arg(value_delimiter = ',')]
    pub(super) text_columns: Vec<String>,

    /// Columns to read as numbers, even with leading zeros
    #[arg(long, global = true, env = "DGP_NUMERIC_COLUMNS", help_heading = READING, value_name = "A,B")]
    #[arg(value_delimiter = ',')]
    pub(super) numeric_columns: Vec<String>,

    /// The line that holds the column names, or 0 if none does
    #[arg(long, global = true, env = "DGP_HEADER_LINE", help_heading = READING, value_name = "LINE")]
    pub(super) header_line: Option<u64>,

    /// Lines to leave out, such as a row of units or a footer
    #[arg(long, global = true, env = "DGP_SKIP_LINES", help_heading = READING, value_name = "LINE,LINE")]
    #[arg(value_delimiter = ',')]
    pub(super) skip_lines: Vec<u64>,

    /// Accept rows that end early; their last cells are missing values
    #[arg(long, global = true, env = "DGP_PAD_SHORT_ROWS", help_heading = READING)]
    #[arg(value_parser = BoolishValueParser::new())]
    pub(super) pad_short_rows: bool,

    /// Take quotes as ordinary characters, for files that never quote a cell
    #[arg(long, global = true, env = "DGP_LITERAL_QUOTES", help_heading = READING)]
    #[arg(value_parser = BoolishValueParser::new())]
    pub(super) literal_quotes: bool,

    /// Read \" inside quotes as a quote, as Spark and MySQL write it
    #[arg(long, global = true, env = "DGP_BACKSLASH_ESCAPES", help_heading = READING)]
    #[arg(value_parser = BoolishValueParser::new())]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) backslash_escapes: bool,

    /// The sheet of a workbook, by its name or its number from 1 [default: the first with any cells]
    #[arg(long, global = true, env = "DGP_SHEET", help_heading = READING, value_name = "NAME")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) sheet: Option<String>,
}

impl ReadOptions {
    pub(crate) const NAMES: &[&str] = &[
        "date_order",
        "decimal_mark",
        "delimiter",
        "encoding",
        "null_values",
        "text_columns",
        "numeric_columns",
        "header_line",
        "skip_lines",
        "pad_short_rows",
        "literal_quotes",
        "backslash_escapes",
        "sheet",
    ];

    /// Sets an option from its flag's value. An empty value, or `auto`, goes back to detection.
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let invalid = |reason| Error::input(format!("invalid value `{value}` for {name}: {reason}"));
        match name {
            "date_order" => self.date_order = unless_auto(value, parse_choice).map_err(invalid)?,
            "decimal_mark" => self.decimal_mark = unless_auto(value, parse_choice).map_err(invalid)?,
            "delimiter" => self.delimiter = unless_auto(value, parse_delimiter).map_err(invalid)?,
            "encoding" => self.encoding = unless_auto(value, parse_encoding).map_err(invalid)?,
            "null_values" => self.null_values = items(value).map(String::from).collect(),
            "text_columns" => self.text_columns = items(value).map(String::from).collect(),
            "numeric_columns" => self.numeric_columns = items(value).map(String::from).collect(),
            "header_line" => self.header_line = unless_auto(value, parse_line).map_err(invalid)?,
            "skip_lines" => {
                self.skip_lines = items(value).map(parse_line).collect::<Result<_, _>>().map_err(invalid)?;
            }
            "pad_short_rows" => self.pad_short_rows = parse_switch(value).map_err(invalid)?,
            "literal_quotes" => self.literal_quotes = parse_switch(value).map_err(invalid)?,
            "backslash_escapes" => self.backslash_escapes = parse_switch(value).map_err(invalid)?,
            "sheet" => self.sheet = Some(value.into()).filter(|_| !value.is_empty()),
            _ => return Err(unknown_option(name, Self::NAMES)),
        }
        Ok(())
    }

    /// For the CSV that a sheet is turned into.
    pub(super) fn for_sheet(&self) -> Self {
        Self { delimiter: Some(b','), literal_quotes: false, backslash_escapes: false, ..self.clone() }
    }

    pub(super) fn encoding(&self) -> Option<&'static Encoding> {
        Encoding::for_label(self.encoding.as_ref()?.as_bytes())
    }
}

/// How results are written.
#[derive(Args, Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct WriteOptions {
    /// In CSV, do not put an apostrophe before text that a spreadsheet would run as a formula
    #[arg(long, global = true, env = "DGP_KEEP_FORMULAS", help_heading = "Writing CSV")]
    #[arg(value_parser = BoolishValueParser::new())]
    pub(super) keep_formulas: bool,
}

impl WriteOptions {
    pub(crate) const NAMES: &[&str] = &["keep_formulas"];

    /// Sets an option from its flag's value.
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        if name != "keep_formulas" {
            return Err(unknown_option(name, Self::NAMES));
        }
        self.keep_formulas = parse_switch(value)
            .map_err(|reason| Error::input(format!("invalid value `{value}` for {name}: {reason}")))?;
        Ok(())
    }
}

/// What the caller knows about the columns. A name matches in any letter case unless a column has
/// exactly that name; a name that matches no column is ignored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ColumnHints {
    /// Read as text even if every cell looks like a number.
    pub(crate) text: Vec<String>,
    /// Must hold numbers or booleans.
    pub(crate) numeric: Vec<String>,
    /// Must hold numbers or booleans, unless most of its cells are words.
    pub(crate) target: Vec<String>,
    /// Must hold dates or timestamps.
    pub(crate) time: Vec<String>,
    /// If known, the only columns that matter. The others stay text rather than fail.
    pub(crate) used: Option<Vec<String>>,
    /// Columns that do not matter.
    pub(crate) unused: Vec<String>,
    /// A model of format 1 has these as numbers, so pandas' periods stay the integers that they are stored as.
    pub(crate) untimed: Vec<String>,
    /// The columns that the statement names.
    pub(crate) named: Vec<String>,
    /// The statement uses months, times of day and the like as text.
    pub(crate) spelt_times_as_text: bool,
}

/// What is asked of one column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Text,
    Numeric,
    /// Numeric, unless it names classes.
    Target,
    Time,
    /// It matters, and its type is to be inferred.
    Used,
    /// It is only carried along.
    Unused,
}

impl ColumnHints {
    /// Says that these columns matter too.
    pub(crate) fn add_used(&mut self, columns: &[String]) {
        self.named.extend_from_slice(columns);
        self.unused.retain(|unused| !is_among(unused, columns, &[]));
        self.used.iter_mut().for_each(|used| used.extend_from_slice(columns));
    }

    pub(super) fn role(&self, column: &str, columns: &[&str]) -> Role {
        let among = |names: &[String]| is_among(column, names, columns);
        if among(&self.text) {
            Role::Text
        } else if among(&self.numeric) {
            Role::Numeric
        } else if among(&self.target) {
            Role::Target
        } else if among(&self.time) {
            Role::Time
        } else if among(&self.unused) || self.used.as_deref().is_some_and(|used| !among(used)) {
            Role::Unused
        } else {
            Role::Used
        }
    }

    /// Whether the caller mentions this column at all.
    pub(super) fn mentions(&self, column: &str) -> bool {
        self.asks_for(column)
            || [&self.unused, &self.untimed, &self.named].iter().any(|names| is_among(column, names, &[]))
    }

    /// Whether the caller asks for this column by name.
    pub(super) fn asks_for(&self, column: &str) -> bool {
        [&self.text, &self.numeric, &self.target, &self.time]
            .into_iter()
            .chain(&self.used)
            .any(|names| is_among(column, names, &[]))
    }
}

/// Whether one of `names` means `column`, in a table that has these `columns`.
pub(super) fn is_among(column: &str, names: &[String], columns: &[&str]) -> bool {
    let folded = column.to_lowercase();
    names.iter().any(|name| {
        name == column || (name.trim().to_lowercase() == folded && !columns.contains(&name.as_str()))
    })
}

fn unknown_option(name: &str, names: &[&str]) -> Error {
    let mut help = suggestion(name, names.iter().copied());
    if help.is_empty() {
        help = format!("; the options are {}", names.join(", "));
    }
    Error::input(format!("unknown option `{name}`{help}"))
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(str::trim).filter(|item| !item.is_empty())
}

fn unless_auto<T>(value: &str, parse: fn(&str) -> Result<T, String>) -> Result<Option<T>, String> {
    if value.is_empty() || value.eq_ignore_ascii_case("auto") { Ok(None) } else { parse(value).map(Some) }
}

fn parse_choice<T: ValueEnum>(value: &str) -> Result<T, String> {
    T::from_str(value, true).map_err(|_| {
        let choices = T::value_variants().iter().filter_map(T::to_possible_value);
        let names: Vec<_> = choices.map(|choice| choice.get_name().to_owned()).collect();
        format!("use one of {}", names.join(", "))
    })
}

fn parse_delimiter(value: &str) -> Result<u8, String> {
    match (value.to_lowercase().as_str(), value.as_bytes()) {
        ("comma", _) => Ok(b','),
        ("semicolon", _) => Ok(b';'),
        ("tab" | "\\t", _) => Ok(b'\t'),
        ("pipe", _) => Ok(b'|'),
        ("space", _) => Ok(b' '),
        (_, &[byte]) if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("use one ASCII character, or comma, semicolon, tab, pipe or space".into()),
    }
}

fn parse_encoding(value: &str) -> Result<String, String> {
    let label = match value.to_lowercase().as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        "utf16" => "utf-16",
        "utf-8-sig" => "utf-8",
        _ => value,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .map(|encoding| encoding.name().to_owned())
        .ok_or_else(|| "use a name such as utf-8, utf-16le, windows-1252, shift_jis or gbk".into())
}

fn parse_line(value: &str) -> Result<u64, String> {
    value.trim().parse().map_err(|_| "use a line number".into())
}

pub(crate) fn parse_switch(value: &str) -> Result<bool, String> {
    match value.to_lowercase().as_str() {
        "true" | "on" | "yes" | "1" => Ok(true),
        "false" | "off" | "no" | "0" => Ok(false),
        _ => Err("use true or false".into()),
    }
}
