//! However a table was saved, it gives the same model, and comes back from `predict` as it went in.

use chrono::{Days, NaiveDate};

use super::sql;
use crate::cluster::Process;
use crate::support::Workspace;

struct Sale {
    city: Option<&'static str>,
    sold: NaiveDate,
    area: Option<u32>,
    price: f64,
}

/// The header, and a line for each of the same forty sales.
fn file(header: &str, line: impl Fn(u32, Sale) -> String) -> String {
    let sale = |n: u32| Sale {
        city: [Some("Málaga"), Some("Zürich"), Some("Orléans"), None][n as usize % 4],
        sold: NaiveDate::from_ymd_opt(2024, 1, 1).unwrap() + Days::new((n * 7 % 300).into()),
        area: (n % 11 != 5).then_some(30 + n * 37 % 90),
        price: 1000.25 + f64::from(n * 37 % 90 * 40 + n % 4 * 300),
    };
    (0..40).fold(format!("{header}\n"), |file, n| file + &line(n, sale(n)) + "\n")
}

fn or(value: Option<impl ToString>, missing: &str) -> String {
    value.map_or(missing.into(), |value| value.to_string())
}

fn grouped(price: f64, thousands: char, decimal: char) -> String {
    format!("{}{thousands}{:03}{decimal}25", price as u32 / 1000, price as u32 % 1000)
}

fn train(home: &Workspace, data: &str, options: &str) -> Process {
    home.dgp(&format!("train {data} --target price --model m --method exact --max-iterations 3 {options}"))
}

fn clean() -> String {
    file("city,sold,area,price", |_, sale| {
        format!("{},{},{},{}", or(sale.city, ""), sale.sold, or(sale.area, ""), sale.price)
    })
}

#[test]
fn each_way_of_saving_gives_the_same_model() {
    let german = file("Verkäufe;;;\n;;;\ncity ; sold ; area ; price", |_, sale| {
        let (sold, price) = (sale.sold.format("%d.%m.%Y"), grouped(sale.price, '.', ','));
        format!("{};{sold};{};{price}", or(sale.city, ""), or(sale.area, "#N/A"))
    });
    let american = file("\u{feff}price\tarea\tsold\tcity", |_, sale| {
        let (sold, price) = (sale.sold.format("%-m/%-d/%Y"), grouped(sale.price, ',', '.'));
        format!("\"${price}\"\t{}\t{sold}\t{} ", or(sale.area, ""), or(sale.city, ""))
    });
    let r = file(r#""","city","sold","area","price""#, |n, sale| {
        let city = or(sale.city.map(|city| format!("\"{city}\"")), "NA");
        format!("\"{}\",{city},{},{},{}", n + 1, sale.sold, or(sale.area, "NA"), sale.price)
    });
    let pandas = file(",city,sold,area,price", |n, sale| {
        let area = or(sale.area.map(|area| format!("{area}.0")), "NaN");
        format!("{n},{},{},{area},{}", or(sale.city, ""), sale.sold, sale.price)
    });
    let json = file("", |_, Sale { city, sold, area, price }| {
        serde_json::json!({ "city": city, "sold": sold, "area": area, "price": price }).to_string()
    });

    let home = Workspace::new();
    home.write("clean.csv", clean());
    home.write("german.csv", encoding_rs::WINDOWS_1252.encode(&german.replace('\n', "\r\n")).0);
    home.write("american.txt", american.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    home.write("r.csv", r);
    home.write("pandas.csv", pandas + "\n,,,,\n");
    home.write("rows.jsonl", json);
    let predictions = |trained_on: &str| {
        train(&home, trained_on, "").succeeds();
        let query = |data| format!("SELECT predicted_price, predicted_price_std FROM predict(m, '{data}');");
        sql(&home, &(query("clean.csv") + &query(trained_on))).succeeds()
    };
    let expected = predictions("clean.csv");
    assert_eq!(expected.lines().count(), 2 * 41);
    for name in ["german.csv", "american.txt", "r.csv", "pandas.csv", "rows.jsonl"] {
        assert_eq!(predictions(name), expected, "{name}");
    }
}

#[test]
fn a_stray_cell_stops_training_unless_it_is_explained_or_excluded() {
    let home = Workspace::new();
    home.write("sales.csv", clean() + "Zürich,2024-05-01,unknown,2000\n");
    train(&home, "sales.csv", "").fails(2, "sales.csv: line 42, column `area`: `unknown` is not a number");
    train(&home, "sales.csv", "--null-values unknown").succeeds();
    train(&home, "sales.csv", "--exclude area").succeeds();
}

#[test]
fn a_mistyped_category_is_pointed_out() {
    let home = Workspace::new();
    home.write("sales.csv", clean().replacen("Zürich", "ZÜRICH", 1));
    let ended = train(&home, "sales.csv", "").wait();
    assert!(ended.stderr.contains("column `city` has both `Zürich` and `ZÜRICH`"), "{ended:?}");
}

#[test]
fn one_row_is_scored_and_comes_back_unchanged() {
    let home = Workspace::new();
    home.write("sales.csv", clean());
    train(&home, "sales.csv", "").succeeds();
    let row = "01234,12345678901234567890,+49 151 1234567,NA,01/02/2024,\"$1,200\",Zürich,2024-03-01,80";
    home.write("one.csv", format!("zip,id,phone,country,seen,deposit,city,sold,area\n{row}\n"));
    let scored = home.start(&["predict", "one.csv", "--model", "m", "--format", "csv"]).succeeds();
    assert!(scored.lines().nth(1).unwrap().starts_with(&format!("{row},")), "{scored}");

    // A column that the query names gets its type.
    let filtered = "SET date_order = 'dmy'; SELECT seen FROM predict(m, 'one.csv') WHERE seen > '2024-01-31'";
    assert_eq!(sql(&home, filtered).succeeds(), "seen\n2024-02-01\n");

    home.write("one.csv", "city,sold,area\nZürich,01/03/2024,80\n");
    home.start(&["predict", "one.csv", "--model", "m"]).fails(2, "--date-order dmy");
    let settled = home
        .start(&["predict", "one.csv", "--model", "m", "--format", "csv", "--date-order", "dmy"])
        .succeeds();
    assert_eq!(settled.rsplit(',').next(), scored.rsplit(',').next());
}

#[test]
fn what_is_guessed_or_skipped_is_reported() {
    let home = Workspace::new();
    home.write("a.csv", b"Report\nname,n,size\nOrl\xe9ans,1,1\nb,NaN,2\n,,\nc,2,S\nd,3,M\nTotal,6,\n");
    let ended = sql(&home, "SELECT count(*) AS n FROM 'a.csv'").wait();
    assert_eq!(ended.stdout, "n\n4\n");
    for note in [
        "read as windows-1252",
        "skipped 1 line above the table, from line 1",
        "skipped 1 line without any value, from line 5",
        "skipped line 8, which is the total",
        "read 1 cell as missing, such as `NaN` on line 4",
        "line 6, column `size`: `S` is not a plain number",
    ] {
        assert!(ended.stderr.contains(note), "no {note:?} in {}", ended.stderr);
    }
}
