//! A random typed table gives the same predictions in every format and dialect.

use std::io::Write;

use chrono::{DateTime, NaiveDateTime};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use crate::support::*;

const ROWS: usize = 40;
const WORDS: [&str; 7] = ["Zürich", "a, b", "say \"hi\" now", "x;y|z", "two\nlines", "-ve", "tab\there"];

#[derive(Clone, Copy, Debug)]
enum Type {
    Integer,
    Float,
    Boolean,
    Word,
    Date,
    Month,
    Timestamp,
    Clock,
    Duration,
}

/// A type, and for each row the number from which its value is made.
struct Column(String, Type, Vec<Option<u32>>);

#[derive(Debug)]
struct Dialect {
    delimiter: char,
    decimal_comma: bool,
    backslashes: bool,
    null: &'static str,
    line_end: &'static str,
    /// Chooses among each type's spellings.
    style: usize,
}

fn moment(n: u32) -> NaiveDateTime {
    DateTime::from_timestamp(1_500_000_000 + i64::from(n) * 98_761, 0).unwrap().naive_utc()
}

impl Type {
    fn spell(self, n: u32, style: usize) -> String {
        let time = |formats: [&str; 3]| moment(n).format(formats[style % 3]).to_string();
        match self {
            Self::Integer => (i64::from(n) - 500).to_string(),
            Self::Float => {
                [format!("{}", f64::from(n) / 16.0), format!("{:e}", f64::from(n) / 16.0)][style % 2].clone()
            }
            Self::Boolean => [["false", "true"], ["FALSE", "TRUE"]][style % 2][n as usize % 2].into(),
            Self::Word => WORDS[n as usize % WORDS.len()].into(),
            Self::Date => time(["%F", "%d.%m.%Y", "%b %-d, %Y"]),
            Self::Month => time(["%Y-%m-01", "%Y-%m", "%b %Y"]),
            Self::Timestamp => time(["%F %T", "%Y%m%dT%H%M%S", "%d %b %Y %I:%M:%S %p"]),
            Self::Clock => time(["%T", "%-I:%M:%S %p", "%-H:%M:%S"]),
            Self::Duration => {
                let (hours, minutes) = (n / 60 + 20, n % 60);
                let days = format!("{} days {:02}:{minutes:02}:00", hours / 24, hours % 24);
                [format!("PT{hours}H{minutes}M"), days, format!("{hours}h {minutes}m")][style % 3].clone()
            }
        }
    }

    fn json(self, n: u32, style: usize) -> Value {
        match self {
            Self::Integer | Self::Float | Self::Boolean => serde_json::from_str(&self.spell(n, 0)).unwrap(),
            _ => json!(self.spell(n, style)),
        }
    }

    /// The value, made without any of dgp's readers.
    fn sql(self, n: u32) -> String {
        let data_type = match self {
            Self::Integer => "BIGINT",
            Self::Float => "DOUBLE",
            Self::Boolean => "BOOLEAN",
            Self::Word => "TEXT",
            Self::Date | Self::Month => "DATE",
            Self::Timestamp => "TIMESTAMP",
            Self::Clock => "TIME",
            Self::Duration => return format!("arrow_cast({}, 'Duration(Second)')", (n + 1200) * 60),
        };
        format!("CAST('{}' AS {data_type})", self.spell(n, 0))
    }
}

fn table(random: &mut StdRng) -> Vec<Column> {
    use Type::*;
    let mut types = vec![Integer, Float, Boolean, Word, Date, Month, Timestamp, Clock, Duration];
    types.shuffle(random);
    types.truncate(random.random_range(4..=9));
    let mut column = |name: String, data_type, nulls: f64| {
        Column(
            name,
            data_type,
            (0..ROWS).map(|_| (!random.random_bool(nulls)).then(|| random.random_range(0..1000))).collect(),
        )
    };
    let mut columns = vec![column("y".into(), Float, 0.0)];
    columns.extend(types.into_iter().map(|data_type| column(format!("{data_type:?} é"), data_type, 0.1)));
    columns
}

fn csv(columns: &[&Column], dialect: &Dialect) -> String {
    let quoted = |text: String| match text.contains([dialect.delimiter, '"', '\n']) {
        true => format!("\"{}\"", text.replace('"', if dialect.backslashes { "\\\"" } else { "\"\"" })),
        false => text,
    };
    let cell = |Column(_, data_type, values): &Column, row: usize| match (values[row], data_type) {
        (None, _) => dialect.null.into(),
        (Some(n), Type::Float) if dialect.decimal_comma => {
            data_type.spell(n, dialect.style).replace('.', ",")
        }
        (Some(n), _) => data_type.spell(n, dialect.style),
    };
    let line = |cells: Vec<String>| {
        cells.into_iter().map(quoted).collect::<Vec<_>>().join(&dialect.delimiter.to_string())
            + dialect.line_end
    };
    let rows = (0..ROWS).map(|row| line(columns.iter().map(|column| cell(column, row)).collect()));
    line(columns.iter().map(|column| column.0.clone()).collect()) + &rows.collect::<String>()
}

fn packed(text: &str, random: &mut StdRng) -> Vec<u8> {
    let bytes = match random.random_range(0..3) {
        0 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        1 => format!("\u{feff}{text}").into_bytes(),
        _ => text.into(),
    };
    match random.random_range(0..3) {
        0 => zstd::encode_all(&bytes[..], 1).unwrap(),
        1 => {
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            gzip.write_all(&bytes).unwrap();
            gzip.finish().unwrap()
        }
        _ => bytes,
    }
}

#[test]
fn every_format_and_dialect_gives_the_same_predictions() {
    for seed in 0..12 {
        let (home, random) = (Workspace::new(), &mut StdRng::seed_from_u64(seed));
        let table = table(random);
        let mut columns: Vec<_> = table.iter().collect();
        let typed = |row: usize| {
            let value = |Column(_, data_type, values): &Column| {
                values[row].map_or("NULL".into(), |n| data_type.sql(n))
            };
            format!("({})", table.iter().map(value).collect::<Vec<_>>().join(", "))
        };
        let names = table.iter().map(|column| format!("\"{}\"", column.0)).collect::<Vec<_>>().join(", ");
        let rows = (0..ROWS).map(typed).collect::<Vec<_>>().join(", ");
        home.save("a.parquet", &format!("SELECT * FROM (VALUES {rows}) AS t({names})"));

        columns.shuffle(random);
        let dialect = Dialect {
            delimiter: *[',', ';', '\t', '|'].choose(random).unwrap(),
            decimal_comma: random.random(),
            backslashes: random.random(),
            null: ["", "NA", "NULL", "\\N", "#N/A"].choose(random).unwrap(),
            line_end: ["\n", "\r\n"].choose(random).unwrap(),
            style: random.random_range(0..6),
        };
        home.write("b.csv", packed(&csv(&columns, &dialect), random));
        let object = |row: usize| {
            let member = |Column(name, data_type, values): &&Column| {
                Some((name.clone(), data_type.json(values[row]?, dialect.style + 1)))
            };
            Value::Object(columns.iter().filter_map(member).collect()).to_string() + dialect.line_end
        };
        home.write("c.jsonl", packed(&(0..ROWS).map(object).collect::<String>(), random));
        home.sql("COPY (FROM 'a.parquet') TO 'd.csv'; COPY (FROM 'a.parquet') TO 'e.jsonl'");

        println!("seed {seed}: {dialect:?}");
        let files = ["a.parquet", "b.csv", "c.jsonl", "d.csv", "e.jsonl"];
        let predictions = |trained_on: &str| {
            let mut statements = format!(
                "CREATE OR REPLACE MODEL m OPTIONS (target = 'y', method = 'exact', max_iterations = 0) AS FROM '{trained_on}'"
            );
            statements.extend(files.map(|file| format!("; FROM predict(m, '{file}', strict => true)")));
            home.sql(&statements)
        };
        let expected = predictions(files[0]);
        expected.chunks(ROWS).for_each(|found| assert_same_predictions(found, &expected[..ROWS], 1e-9));
        for trained_on in &files[1..3] {
            assert_same_predictions(&predictions(trained_on), &expected, 1e-9);
        }
    }
}
