//! Which type a column of text cells gets.

use super::{Folder, assert_fails, strings};
use crate::Result;
use crate::files::ReadOptions;

impl Folder {
    /// The type and values of a column `x` with these cells, in a file with semicolons.
    async fn column(&self, cells: &[&str]) -> Result<String> {
        self.put(
            "data.csv",
            cells.iter().fold("key;x\n".to_owned(), |file, cell| format!("{file}k;{cell}\n")),
        );
        Ok(self.query("data.csv", "SELECT x FROM t").await?.join(" ")[2..].into())
    }
}

#[tokio::test]
async fn columns_get_the_type_of_all_their_cells() {
    for (cells, expected) in [
        (&["1", " 2 ", "NA", "", "NaN", "#N/A", "-"][..], "Int64 1 2 ∅ ∅ ∅ ∅ ∅"),
        (&["1.234", "2.5"], "Float64 1.234 2.5"),
        (&["1.234", "2,5"], "Float64 1234.0 2.5"),
        (&["1.234", "1.234.567"], "Int64 1234 1234567"),
        (&["$1,200.50", "0"], "Float64 1200.5 0.0"),
        (&["12 kg", "7 kg"], "Int64 12 7"),
        (&["12 kg", "700 g"], "Utf8 12 kg 700 g"),
        (&["-inf", "1e3"], "Float64 -inf 1000.0"),
        (&["007", "1.5"], "Float64 7.0 1.5"),
        (&["01234", "90210"], "Utf8 01234 90210"),
        (&["+4915112345678"], "Utf8 +4915112345678"),
        (&["12345678901234567890", "1"], "Utf8 12345678901234567890 1"),
        (&["9007199254740993"], "Int64 9007199254740993"),
        (&["NA", " SE", "", "None"], "Utf8 NA  SE ∅ None"),
        (&["TRUE", "false", "NA"], "Boolean true false ∅"),
        (&["01/02/2024", "31/01/2024"], "Date32 2024-02-01 2024-01-31"),
        (&["01/02/2024", "1/31/2024"], "Date32 2024-01-02 2024-01-31"),
        (&["01.02.2024"], "Date32 2024-02-01"),
        (&["2024-01-31", "2024-02-01 10:30"], "Timestamp(µs) 2024-01-31T00:00:00 2024-02-01T10:30:00"),
        (&["2024-01-31T10:00:00.000000001+01:00"], "Timestamp(ns, \"UTC\") 2024-01-31T09:00:00.000000001Z"),
        (&["2015-01", "Feb 2015", "2015Q3"], "Date32 2015-01-01 2015-02-01 2015-07-01"),
        (&["2015 Jan", "2015 Feb"], "Date32 2015-01-01 2015-02-01"),
        (&["2010-11", "2011-12"], "Utf8 2010-11 2011-12"),
        (&["2015-01", "2015-02", "2015-03", "soon"], "Utf8 2015-01 2015-02 2015-03 soon"),
        (&["2024-01-31 09:30 EST"], "Timestamp(µs, \"UTC\") 2024-01-31T14:30:00Z"),
        (&["2024-01-31 09:30 CST"], "Utf8 2024-01-31 09:30 CST"),
        (&["9:30", "5:15 PM"], "Time64(µs) 09:30:00 17:15:00"),
        (&["02:00:00", "26:00:00", "45m"], "Duration(µs) PT7200S PT93600S PT2700S"),
        (&["5m", "3s"], "Utf8 5m 3s"),
        (&["5 days", "3 days"], "Int64 5 3"),
    ] {
        assert_eq!(Folder::new().column(cells).await.unwrap(), expected);
    }
}

#[tokio::test]
async fn a_late_decimal_makes_the_whole_column_fractional() {
    let folder = Folder::new();
    folder.put("data.csv", format!("x\n{}0.5\n", "1\n".repeat(100_000)));
    let table =
        folder.query("data.csv", "SELECT sum(x) AS total, last_value(x) AS last FROM t").await.unwrap();
    assert_eq!(table, ["total Float64, last Float64", "100000.5|0.5"]);
}

#[tokio::test]
async fn stray_cells_are_named_and_options_settle_them() {
    let cells = ["1", "2", "about 3", "4"];
    let phrases =
        ["data.csv: line 4, column `x`: `about 3` is not a number", "--text-columns x", "--null-values"];
    assert_fails(Folder::new().column(&cells).await, &phrases);
    let as_missing = Folder::new().with_option("null_values", "about 3,2");
    assert_eq!(as_missing.column(&cells).await.unwrap(), "Int64 1 ∅ ∅ 4");
    let as_text = Folder::new().with_option("text_columns", "X");
    assert_eq!(as_text.column(&cells).await.unwrap(), "Utf8 1 2 about 3 4");

    assert_fails(Folder::new().column(&["1", "2", "3 kg"]).await, &["line 4", "`3 kg`"]);
    assert_fails(
        Folder::new().column(&["2023-02-27", "2023-02-28", "2023-02-29"]).await,
        &["line 4", "not a date"],
    );
    assert_fails(
        Folder::new().column(&["1.5", "2.5", "3,5"]).await,
        &["line 4", "`3,5` has a decimal comma"],
    );
    assert_fails(
        Folder::new().column(&["2024-01-30", "2024-01-31", "2024-02"]).await,
        &["line 4", "not a date"],
    );
    assert_fails(Folder::new().column(&["31/01/2024", "01/31/2024"]).await, &["line 3", "the month first"]);
}

#[tokio::test]
async fn a_declared_null_matches_its_number_in_any_spelling() {
    let folder = Folder::new().with_option("null_values", "-9999,7");
    for (cells, expected) in [
        (&["-9999.0", "-9.9990e3", "1"][..], "Int64 ∅ ∅ 1"),
        (&["7.000", "1.5"], "Float64 ∅ 1.5"),
        (&["7.000", "-9999,0", "1,5"], "Float64 7000.0 ∅ 1.5"),
        (&["007", "-9999.00", "a"], "Utf8 007 ∅ a"),
    ] {
        assert_eq!(folder.column(cells).await.unwrap(), expected);
    }
}

#[tokio::test]
async fn ambiguity_is_settled_by_another_column_or_an_option() {
    assert_fails(Folder::new().column(&["01/02/2024"]).await, &["line 2", "`01/02/2024`", "--date-order"]);
    assert_fails(Folder::new().column(&["1.234"]).await, &["`1.234`", "--decimal-mark"]);
    for (option, value, cell, expected) in [
        ("date_order", "MDY", "01/02/2024", "Date32 2024-01-02"),
        ("date_order", "ymd", "24/01/02", "Date32 2024-01-02"),
        ("decimal_mark", ",", "1.234", "Int64 1234"),
        ("decimal_mark", "point", "1.234", "Float64 1.234"),
        ("numeric_columns", "x", "007", "Int64 7"),
    ] {
        assert_eq!(Folder::new().with_option(option, value).column(&[cell]).await.unwrap(), expected);
    }
    let table = Folder::new().read_csv("a;b;c;d\n1.234;0,5;01/02/2024;12/31/2024\n").await.unwrap();
    assert_eq!(table[1], "1234|0.5|2024-01-02|2024-12-31");
}

#[tokio::test]
async fn hints_type_a_single_row() {
    let mut folder = Folder::new();
    folder.hints.text = strings(&["zone"]);
    folder.hints.numeric = strings(&["hour", "area", "lift"]);
    folder.hints.time = strings(&["day", "built"]);
    let table = folder.read_csv("Zone,hour,area,lift,day,built\n12,08,,TRUE,20240131,NA\n").await.unwrap();
    let types = "Zone Utf8, hour Int64, area Float64, lift Boolean, day Date32, built Date32";
    assert_eq!(table, [types, "12|8|∅|true|2024-01-31|∅"]);
    assert_fails(
        folder.read_csv("zone,area\n1,big\n").await,
        &["line 2, column `area`: `big` is not a number"],
    );
}

#[tokio::test]
async fn a_column_that_does_not_matter_keeps_its_spelling() {
    let mut folder = Folder::new();
    folder.hints.used = Some(strings(&["key"]));
    for cells in [
        &["1", "2", "about 3"][..],
        &["01/02/2024"],
        &["31 Jan 2024"],
        &["$5"],
        &["+12"],
        &["007", "1.5"],
        &["555 123 456"],
    ] {
        assert_eq!(folder.column(cells).await.unwrap(), format!("Utf8 {}", cells.join(" ")));
    }
    assert_eq!(folder.column(&["1,5"]).await.unwrap(), "Float64 1.5");
}

#[test]
fn every_option_has_a_flag_and_a_helpful_error() {
    let command = <ReadOptions as clap::Args>::augment_args(clap::Command::new("dgp"));
    let flags: Vec<_> = command.get_arguments().map(|flag| flag.get_id().as_str()).collect();
    assert_eq!(flags, ReadOptions::NAMES);
    let mut options = ReadOptions::default();
    assert_fails(options.set("date_ordre", "dmy"), &["did you mean `date_order`?"]);
    assert_fails(options.set("date_order", "soon"), &["dmy, mdy, ymd"]);
    assert_fails(options.set("encoding", "klingon"), &["windows-1252"]);
}
