//! The same rows and seed give the same model, however they are stored and however the work is split.

use crate::support::*;

fn assert_invariant(method: &str, trees: [&str; 3]) {
    let workspace = Workspace::new();
    let table = |rows, seed| {
        format!(
            "SELECT *, CASE WHEN b > 1 THEN 'high' WHEN b > -1 THEN 'middle' END AS band FROM ({})",
            waves(rows, seed)
        )
    };
    workspace.sql(&format!(
        "COPY ({}) TO 'train.parquet'; COPY ({}) TO 'test.parquet';
         COPY (SELECT y, band, b, a FROM 'train.parquet' ORDER BY y) TO 'sorted.csv';
         COPY (SELECT *, CAST(a * 2 AS INT) AS part FROM 'train.parquet' ORDER BY b DESC) TO 'parts/' PARTITIONED BY (part)",
        table(1500, 1), table(60, 2)
    ));
    let predict = |data: &str, options: &str| {
        workspace.train(data, &format!("{method} --max-iterations 4 {options}"));
        workspace.rows(&format!("predict test.parquet --model m --threads {}", options.len() % 3 + 1))
    };
    let expected = predict("train.parquet", &format!("--threads 1 --tree {}", trees[0]));
    assert_same_predictions(
        &predict("sorted.csv", &format!("--threads 2 --tree {}", trees[1])),
        &expected,
        1e-12,
    );
    assert_same_predictions(
        &predict("parts/", &format!("--threads 5 --exclude part --tree {}", trees[2])),
        &expected,
        1e-12,
    );
    assert_ne!(
        column(&predict("train.parquet", "--seed 1"), "predicted_y"),
        column(&expected, "predicted_y")
    );
}

#[test]
fn rbcm_ignores_the_tree_threads_row_order_and_files() {
    assert_invariant("--method rbcm --experts 24", ["24", "2,3,2,2", "auto"]);
}

#[test]
fn local_ignores_the_tree_threads_row_order_and_files() {
    assert_invariant("--expert-rows 200", ["64", "2,2,16", "auto"]);
}

#[test]
fn every_row_of_a_large_file_comes_back_once_and_in_order() {
    let workspace = Workspace::with_waves(60, 1);
    workspace.train("train.parquet", &format!("--method rbcm --experts 3 {FIXED}"));
    workspace.save(
        "many.parquet",
        "SELECT value AS id, value % 7 / 4.0 AS a, 0.5 AS b FROM generate_series(1, 30000) ORDER BY id",
    );
    workspace.dgp("predict many.parquet --model m --output out.jsonl --threads 3").succeeds();
    let rows = json_lines(&std::fs::read_to_string(workspace.path("out.jsonl")).unwrap());
    assert_eq!(column(&rows, "id"), (1..=30_000).map(f64::from).collect::<Vec<_>>());
    let means = column(&rows, "predicted_y");
    assert_close(&means[7..], &means[..29_993], 1e-12);
    assert!((means[0] - means[1]).abs() > 0.01);
}

#[test]
fn a_few_rows_in_the_query_score_as_they_do_in_a_file() {
    let workspace = Workspace::with_waves(400, 1);
    let few = "SELECT * FROM (VALUES (0.3, 1.0), (-1.5, 0.2), (40.0, 40.0), (0.3, NULL)) AS few(a, b)";
    workspace.save("few.parquet", few);
    for method in ["--expert-rows 64", "--method rbcm --experts 4"] {
        workspace.train("train.parquet", &format!("{method} {FIXED}"));
        let found = workspace.sql(&format!("SELECT * FROM predict(m, ({few}))"));
        assert_eq!(found, workspace.predict("few.parquet"));
        assert!(workspace.sql(&format!("SELECT * FROM predict(m, ({few} WHERE a > 99))")).is_empty());
    }
}
