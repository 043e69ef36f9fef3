//! Scoring a table that is spelt another way than the training table, or that differs from it.

use super::sql;
use crate::cluster::Cluster;
use crate::support::*;

/// Trains `m` on a column `v` whose cells take turns, and whose second cell raises `y` by 5.
fn train(home: &Workspace, cells: &[&str]) {
    let row = |n: usize| {
        let (x, turn) = ((n * 7 % 13) as f64 / 13.0, n % cells.len());
        format!("{x},{},{}\n", cells[turn], x + if turn == 1 { 5.0 } else { 0.0 })
    };
    home.write("train.csv", format!("x,v,y\n{}", (0..45).map(row).collect::<String>()));
    home.train("train.csv", "--method exact --max-iterations 10");
}

fn write_rows(home: &Workspace, cells: &[&str]) {
    home.write("rows.csv", cells.iter().fold("x,v\n".to_owned(), |file, cell| format!("{file}0.5,{cell}\n")));
}

#[test]
fn another_spelling_is_the_same_category() {
    let home = Workspace::new();
    for (trained, cell, value) in [
        (["05", "06", "12"], "6", "6"),
        (["1", "2", "3+"], "2.0", "2.0"),
        (["False", "True", "Unknown"], "TRUE", "true"),
        (["East", "North West", "South"], "NORTH  WEST", "'northwest'"),
        (["+ve", "-ve", "@home"], "'-ve", "chr(39) || '-ve'"),
    ] {
        train(&home, &trained);
        write_rows(&home, &[trained[1], cell]);
        let mut scored = home.predict("rows.csv --strict");
        scored.extend(home.sql(&format!("FROM predict(m, (SELECT 0.5 AS x, {value} AS v), strict => true)")));
        let predicted = column(&scored, "predicted_y");
        assert_close(&predicted, &[5.5; 3], 0.02);
        assert_eq!(predicted, [predicted[0]; 3], "{cell}");
    }
}

#[test]
fn each_column_that_differs_gets_one_warning_or_with_strict_an_error() {
    let (mut home, cluster) = (Workspace::new(), Cluster::start(2));
    let zoned = ["2024-01-02 01:00-04:00", "2024-01-02 05:00-04:00"];
    let local = ["2024-01-02 01:00", "2024-01-02 05:00"];
    let cases: [(&[&str], &[&str], &str); 6] = [
        (
            &["a", "b"],
            &["z", "c", "a", ""],
            "2 of 4 rows with an unknown category, such as `c`, and 1 of 4 rows with a missing value",
        ),
        (
            &["1", "2"],
            &["", ""],
            "2 of 2 rows with a missing value, which training never had, such as `NULL`",
        ),
        (
            &["5%", "10%"],
            &["0.05", "0.1"],
            "2 of 2 rows with no percent sign, where training read 5% as 5, such as `0.05`",
        ),
        (&["5 kg", "10 kg"], &["11 lb"], "1 of 1 row with the unit `lb`, where training had `kg`"),
        (&zoned, &local, "2 of 2 rows with no time zone"),
        (&local, &zoned, "2 of 2 rows with a time zone"),
    ];
    for _ in ["embedded", "cluster"] {
        for (trained, scored, finding) in cases {
            train(&home, trained);
            home.predict("train.csv --strict");
            write_rows(&home, scored);
            let ended = sql(&home, "SELECT count(*) FROM predict(m, (FROM 'rows.csv' WHERE x > 0))").wait();
            let finding = format!("column `v` has {finding}");
            assert!(ended.code == Some(0) && ended.stderr.contains(&finding), "{ended:?}");
            assert_eq!(ended.stderr.matches("warning").count(), 1, "{ended:?}");
            home.dgp("predict rows.csv --model m --strict --output out.csv").fails(2, &finding);
            assert!(!home.path("out.csv").exists());
        }
        home.use_cluster(&cluster);
    }
    sql(&home, "SET strict = true; FROM predict(m, 'rows.csv')").fails(2, "a time zone");
    sql(&home, "SET strict = true; FROM predict(m, 'rows.csv', strict => false); FROM drift(m, 'rows.csv')")
        .succeeds();
}

#[test]
fn a_rare_category_of_training_is_not_unknown() {
    let home = Workspace::new();
    let shops: Vec<_> = (0..30).map(|shop| format!("shop {shop}")).collect();
    train(&home, &shops.iter().map(String::as_str).collect::<Vec<_>>());
    home.predict("train.csv --strict");
    write_rows(&home, &["shop 30"]);
    home.dgp("predict rows.csv --model m --strict").fails(2, "1 of 1 row with an unknown category");
}

#[test]
fn words_for_nothing_are_categories_in_a_typed_column() {
    let home = Workspace::new();
    let rows = "SELECT ['None', 'NA', '-', NULL, 'gas'][value % 5 + 1] AS v, value % 5 * 10 + sin(value) / 10 AS y FROM range(50)";
    for name in ["typed.parquet", "typed.jsonl"] {
        home.save(name, rows);
        home.train(name, "--method exact --max-iterations 10");
        home.save("untyped.csv", rows);
        for scored in [name, "untyped.csv"] {
            let scored = home.predict(&format!("{scored} --strict"));
            assert_close(&column(&scored, "predicted_y"), &column(&scored, "y"), 0.2);
        }
    }
    home.train("untyped.csv", "--method exact --max-iterations 10");
    assert_eq!(number(&home.sql("FROM feature_info(m)")[0], "null_count"), 40.0);
    assert_same_predictions(&home.predict("typed.parquet --strict"), &home.predict("untyped.csv"), 1e-12);

    // A stored model of format 1 takes them for NULL.
    let model = project_file("tests/models/format-1/rbcm");
    let row = |shop: &str| {
        format!("FROM predict('{model}', (SELECT 1 AS x, DATE '2022-01-10' AS day, {shop} AS shop))")
    };
    sql(&home, &format!("SET strict = true; {}", row("'None'")))
        .fails(2, "a missing value, which training never had");
}

#[test]
fn a_model_that_has_months_as_categories_still_gets_them() {
    let home = Workspace::new();
    train(&home, &["2015-01", "2015-02", "2015-03"]);
    home.train("train.csv", "--method exact --max-iterations 10 --text-columns v");
    home.save("dated.parquet", "FROM 'train.csv'");
    for rows in ["train.csv", "dated.parquet"] {
        let scored = home.predict(&format!("{rows} --strict"));
        assert_close(&column(&scored, "predicted_y"), &column(&scored, "y"), 0.02);
    }
}

#[test]
fn comparing_times_as_text_is_pointed_out() {
    let home = Workspace::new();
    home.write(
        "t.csv",
        "name,month,t\nJan 2024,2024-01,2024-01-31 09:30 EST\nFeb 2024,2024-02,2024-01-31 10:30 EST\n",
    );
    home.save("t.parquet", "FROM 't.csv'");
    for (query, rows, warning) in [
        ("SELECT month FROM 't.csv' WHERE name LIKE '%4' ORDER BY month", "2024-01\n2024-02\n", ""),
        (
            "SELECT month FROM 't.csv' WHERE name LIKE '%4' ORDER BY name",
            "2024-02\n2024-01\n",
            "`name` is text",
        ),
        ("SELECT month FROM 't.csv' WHERE t < '2024-01-31 10:00'", "2024-01\n", "`t` is text"),
        ("SELECT month || '!' AS month FROM 't.parquet' LIMIT 1", "2024-01-01!\n", "stored as a date"),
    ] {
        let ended = sql(&home, query).wait();
        assert_eq!(ended.stdout, format!("month\n{rows}"));
        assert!(ended.stderr.contains(warning) && ended.stderr.is_empty() == warning.is_empty(), "{ended:?}");
    }
}
