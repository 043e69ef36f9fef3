//! Encodings, delimiters, headers and damaged rows.

use encoding_rs::{GBK, SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

use super::{Folder, assert_fails, gzip};

const CLEAN: &str = "city,area,price\nMálaga,80,1200.5\nZürich,45,990.25\n\"Paris, 5e\",30,-7\n";
const TABLE: [&str; 4] =
    ["city Utf8, area Int64, price Float64", "Málaga|80|1200.5", "Zürich|45|990.25", "Paris, 5e|30|-7.0"];

#[tokio::test]
async fn every_encoding_gives_the_same_table() {
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{CLEAN}").encode_utf16().flat_map(bytes).collect()
    };
    let files: [Vec<u8>; 7] = [
        CLEAN.into(),
        format!("\u{feff}{CLEAN}").into(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        WINDOWS_1252.encode(CLEAN).0.into(),
        gzip(CLEAN),
    ];
    for file in files {
        assert_eq!(Folder::new().read_csv(&file).await.unwrap(), TABLE, "{file:?}");
    }
}

#[tokio::test]
async fn a_legacy_encoding_is_found_however_late_it_shows() {
    for (encoding, word) in [
        (WINDOWS_1252, "Besançon"),
        (WINDOWS_1252, "£5 off"),
        (WINDOWS_1252, "µg"),
        (GBK, "联通北京市分公司"),
        (WINDOWS_1251, "Новосибирск"),
        (SHIFT_JIS, "東京の表示"),
    ] {
        let text = format!("name\n{}{word}\n", format!("{}\n", "x".repeat(999)).repeat(150));
        let rows = Folder::new().read_csv(encoding.encode(&text).0).await.unwrap();
        assert_eq!((rows.len(), rows[151].as_str()), (152, word));
    }
    let named = Folder::new().with_option("encoding", "cp1251");
    assert_eq!(named.read_csv(b"name\n\xe9\n").await.unwrap()[1], "й");
}

#[tokio::test]
async fn a_stray_byte_in_utf8_is_named() {
    let file = [CLEAN.as_bytes(), b"Orl\xe9ans,1,2\n"].concat();
    assert_fails(Folder::new().read_csv(file).await, &["data.csv: line 5", "--encoding"]);
}

#[tokio::test]
async fn every_layout_gives_the_same_table() {
    let body = CLEAN.split_once('\n').unwrap().1;
    for file in [
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.trim_end().into(),
        CLEAN.replace('\n', ",\n"),
        CLEAN.replace('\n', "\n\n  \n,,\n"),
        format!(" city , area ,price \n{body}"),
        format!("Rents\n{CLEAN}"),
        format!("Rents 2024,,\n,,\n{CLEAN}"),
        format!("Place,Values,\n{CLEAN}"),
        format!("# Exported: today\n# Source: a, b, c, d\n{CLEAN}# end\n"),
        format!("```csv\n{CLEAN}```\n"),
        format!("{CLEAN}city,area,price\n"),
        format!("{CLEAN}Total,155,2183.75\n"),
        format!("sep=,\n{CLEAN}"),
        "city;area;price\nMálaga;80;1.200,5\nZürich;45;990,25\nParis, 5e;30;-7\n".into(),
        "city\tarea\tprice\nMálaga\t80\t1,200.5\nZürich\t45\t990.25\nParis, 5e\t30\t(7)\n".into(),
        "city|area|price\nMálaga|80|1200.5\nZürich|45|990.25\nParis, 5e|30|-7\n".into(),
        "city area price\nMálaga 80 1200.5\nZürich 45 990.25\n\"Paris, 5e\" 30 -7\n".into(),
        "  city        area   price\nMálaga          80  1200.5\n# so far\nZürich  45  990.25\nParis, 5e  30  -7 \n".into(),
        "# Rents, by city\n# city area price\n#----\nMálaga  80 1200.5\nZürich  45 990.25\n\"Paris, 5e\" 30 -7\n".into(),
        "city, area, price\nMálaga, 80, \"1,200.5\"\nZürich, 45, 990.25\n\"Paris, 5e\", 30, -7\n".into(),
    ] {
        assert_eq!(Folder::new().read_csv(&file).await.unwrap(), TABLE, "{file}");
    }
}

#[tokio::test]
async fn unusual_headers_are_understood() {
    for (file, expected) in [
        (",x\n0,1.5\n1,2\n", &["row_label Int64, x Float64", "0|1.5", "1|2.0"][..]),
        ("\"x\" \"y\"\n\"a\" 1 2\n\"b\" 3 4\n", &["row_label Utf8, x Int64, y Int64", "a|1|2", "b|3|4"]),
        ("1.5,2\n3,4\n", &["column_1 Float64, column_2 Int64", "1.5|2", "3.0|4"]),
        ("0,1\n3,4\n", &["0 Int64, 1 Int64", "3|4"]),
        ("land,2019,2020\nSE,3,4\n", &["land Utf8, 2019 Int64, 2020 Int64", "SE|3|4"]),
        ("x,x,,y\n1,2,3,4\n", &["x Int64, x_2 Int64, column_3 Int64, y Int64", "1|2|3|4"]),
        ("x,y\n", &["x Utf8, y Utf8"]),
        ("x\n1,5\n\"\"\n2,25\n", &["x Float64", "1.5", "∅", "2.25"]),
        ("# rooms,x\n1,2\n", &["# rooms Int64, x Int64", "1|2"]),
        ("Log\n t  price\n2024-01-01 09:30  5\n", &["t Timestamp(µs), price Int64", "2024-01-01T09:30:00|5"]),
        ("# x,y\n1.5,2\n", &["x Float64, y Int64", "1.5|2"]),
        ("land,2019-01,2019-02\nSE,3,4\n", &["land Utf8, 2019-01 Int64, 2019-02 Int64", "SE|3|4"]),
        ("n,y\n\"a \\\"b\\\" c\",1\n", &["n Utf8, y Int64", "a \"b\" c|1"]),
        ("n,y\n\"C:\\\",1\n", &["n Utf8, y Int64", "C:\\|1"]),
        ("# a comment\nx\n1\n", &["x Int64", "1"]),
        ("name,n\na,1\nb,2\nTotal,7\n", &["name Utf8, n Int64", "a|1", "b|2", "Total|7"]),
    ] {
        assert_eq!(Folder::new().read_csv(file).await.unwrap(), expected, "{file}");
    }
}

#[tokio::test]
async fn options_override_the_layout() {
    let folder = Folder::new().with_option("header_line", "2").with_option("skip_lines", "3, 6");
    let folder = folder.with_option("delimiter", ":").with_option("pad_short_rows", "on");
    let table = folder.read_csv("a:b\nx:y\nkg:m\n1:2\n3\nthe:end:here\n").await.unwrap();
    assert_eq!(table, ["x Int64, y Int64", "1|2", "3|∅"]);
    let unquoted = Folder::new().with_option("literal_quotes", "true");
    assert_eq!(unquoted.read_csv("x\ty\n1\t\"a\n2\t\"b\" c\n").await.unwrap()[1..], ["1|\"a", "2|\"b\" c"]);
}

#[tokio::test]
async fn damaged_rows_are_named_and_never_dropped() {
    for (file, phrases) in [
        ("x,y\r\n1,\"a\r\nb\"\r\n\r\n2,c,d\r\n3,e\r\n", &["line 5 has 3 cells", "`d`"][..]),
        ("x,y,z\n1,2,3\n4,5", &["line 3 has 2 cells", "--pad-short-rows"]),
        ("x,y\n1,a\n2,\"b\n3,c\n", &["line 3", "never closed"]),
        ("x,y\n1,a\n2,\"b", &["line 3", "never closed"]),
        ("x,y\n1,\"5 inch\n2,b\n3,\"7 inch\n4,c\n", &["line 2", "`5 inch`"]),
        ("x,y\n1,2,3,4\n5,6,7,8\n", &["line 1", "--header-line"]),
        ("", &["data.csv is empty"]),
        (
            "a   b   c\n1   2   3\n4       6\n7   8   9\n",
            &["line 3 has 2 cells", "write a missing value as NA"],
        ),
        (&format!("x,y\n{}2,\"a \\\"b\\\"\"\n", "1,a\n".repeat(200)), &["line 202", "--backslash-escapes"]),
        ("PK\x03\x04", &["workbook"]),
    ] {
        assert_fails(Folder::new().read_csv(file).await, phrases);
    }
    let packed = gzip(&CLEAN.repeat(20));
    assert_fails(Folder::new().read_csv(&packed[..packed.len() - 9]).await, &["data.csv", "cut off"]);
}

#[tokio::test]
async fn an_endless_line_is_refused() {
    let folder = Folder::new();
    let endless = "é".repeat(9 << 20);
    assert_fails(
        folder.read_csv(format!("x,y\n{}{endless}", "1,2\n".repeat(200))).await,
        &["line 202", "16 MiB"],
    );
    folder.put("data.jsonl", format!("{{}}\n{{\"x\":\"{endless}"));
    assert_fails(folder.read("data.jsonl").await, &["line 2", "16 MiB"]);
    assert_fails(folder.read_csv("x,".repeat(30_000)).await, &["more columns than the limit"]);
}

#[tokio::test]
async fn json_rows_may_differ_in_keys_and_framing() {
    let rows = [
        r#"{"id": 12345678901234567890, "x": 1, "zip": "01234", "tags": [1, {"a": "}"}]}"#,
        r#"{"x": 2.5, "id": 7, "zip": null, "ok": true}"#,
        r#"{"x": NaN, "zip": "N\"aN", "ok": false}"#,
    ];
    let expected = [
        "id Utf8, x Float64, zip Utf8, tags Utf8, ok Boolean",
        r#"12345678901234567890|1.0|01234|[1, {"a": "}"}]|∅"#,
        "7|2.5|∅|∅|true",
        "∅|∅|N\"aN|∅|false",
    ];
    let folder = Folder::new().with_option("decimal_mark", "comma");
    folder.put("a.jsonl", rows.join("\r\n\n"));
    folder.put("b.json", format!("[\n{}\n]", rows.join(",\n")));
    folder.put("c.ndjson.gz", gzip(&rows.join("\n")));
    folder.put("d", rows.join("\n"));
    for name in ["a.jsonl", "b.json", "c.ndjson.gz", "d"] {
        assert_eq!(folder.read(name).await.unwrap(), expected, "{name}");
    }
}

#[tokio::test]
async fn bad_json_names_its_line() {
    let folder = Folder::new();
    for (file, phrase) in [
        ("{\"x\":1}\n{\"x\":}\n", "line 2 is not valid JSON"),
        ("{\"x\":1}\n{\"x\":2", "line 2: a bracket"),
        ("[{\"x\":1},\n{\"x\":2},", "cut off"),
        ("{\"x\":1}\n\n7\n", "line 3: a row must be a JSON object"),
        ("{\"x\":1,\"x\":2}", "the key `x` twice"),
    ] {
        folder.put("data.jsonl", file);
        assert_fails(folder.read("data.jsonl").await, &[phrase]);
    }
}
