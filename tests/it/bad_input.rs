//! Bad input gets an error that names its cause, and leaves nothing behind.

use crate::cluster::files_below;
use crate::support::*;

#[test]
fn training_refuses_bad_input_and_leaves_no_model() {
    let workspace = Workspace::with_waves(200, 1);
    let whole = std::fs::read(workspace.path("train.parquet")).unwrap();
    workspace.write("cut.parquet", &whole[..whole.len() / 2]);
    workspace.write("broken.json", "{");
    workspace.sql(
        "COPY (SELECT * FROM 'train.parquet' WHERE false) TO 'empty.parquet';
         COPY (SELECT value AS x, value % 7 AS y FROM generate_series(1, 100000)) TO 'large.parquet'",
    );
    for (arguments, cause) in [
        ("absent.parquet --target y", "absent.parquet"),
        ("cut.parquet --target y", "cut.parquet"),
        ("empty.parquet --target y", "empty"),
        ("train.parquet --target z", "no column `z`"),
        ("train.parquet --target y --features a,c", "no column `c`"),
        ("train.parquet --target y --method rbcm --experts 17 --tree 4,4", "room for 16 experts"),
        ("train.parquet --target y --method rbcm --expert-rows 10 --tree 4,4", "there are 20"),
        ("train.parquet --target y --method rbcm --experts 201", "200 rows"),
        ("train.parquet --target y --hyperparameters broken.json", "broken.json"),
        ("train.parquet --target y --hyperparameters theta.json --kernel matern12", "make them agree"),
        ("large.parquet --target y --hyperparameters theta.json", "`a`, which is no feature"),
        ("large.parquet --target y --method exact --memory-limit 16GB", "100000 rows is too large"),
    ] {
        workspace.dgp(&format!("train {arguments} --model m")).fails(2, cause);
        assert!(!workspace.path("models").exists(), "{arguments}");
    }
    assert_eq!(files_below(&workspace.path("tmp")), [""; 0]);
}

#[test]
fn a_singular_matrix_and_an_unfinished_fit_are_reported() {
    let workspace = Workspace::with_waves(300, 5);
    let stopped =
        workspace.dgp("train train.parquet --target y --model m --method exact --max-iterations 1").wait();
    assert!(stopped.stderr.contains("warning: the fit did not converge"), "{stopped:?}");
    assert_eq!(workspace.rows("models show m")[0]["converged"], false);

    workspace
        .write("theta.json", r#"{"length_scales": {"a": 30, "b": 30}, "signal_std": 1, "noise_std": 0}"#);
    let singular =
        workspace.dgp(&format!("train train.parquet --target y --model m --method exact {FIXED}")).wait();
    assert!(singular.code == Some(0) && singular.stderr.contains("needed jitter"), "{singular:?}");
    assert!(column(&workspace.predict("test.parquet"), "predicted_y_std").iter().all(|std| *std > 0.0));
}

#[test]
fn a_damaged_or_missing_file_of_a_model_is_named_and_spares_the_output() {
    let workspace = Workspace::with_waves(600, 40);
    workspace.train("train.parquet", &format!("--expert-rows 128 {FIXED}"));
    workspace.write("out.csv", "earlier");
    let files = files_below(&workspace.path("models/m/versions"));
    assert_eq!(files.len(), 5, "{files:?}");
    for name in files {
        let (path, reads_sample) = (format!("models/m/versions/{name}"), name.ends_with("sample.bin"));
        let command = &format!(
            "predict test.parquet --model m -o out.csv {}",
            if reads_sample { "--explain" } else { "" }
        );
        let whole = std::fs::read(workspace.path(&path)).unwrap();
        for at in [whole.len() / 3, whole.len() - 20] {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            workspace.write(&path, flipped);
            workspace.dgp(command).fails(1, &format!("{name} is damaged"));
        }
        workspace.write(&path, &whole[..whole.len() / 2]);
        workspace.dgp(command).fails(1, &format!("{name} is damaged"));
        std::fs::remove_file(workspace.path(&path)).unwrap();
        workspace.dgp(command).fails(1, &format!("{name} is missing"));
        workspace.write(&path, whole);
    }
    assert_eq!(std::fs::read_to_string(workspace.path("out.csv")).unwrap(), "earlier");
}

#[test]
fn sql_runs_up_to_its_limits_and_is_refused_past_them() {
    let workspace = Workspace::new();
    let nested =
        |depth: usize| format!("{}SELECT 1 AS n{}", "SELECT * FROM (".repeat(depth), ")".repeat(depth));
    let chained =
        |terms: usize| format!("SELECT {} AS n FROM generate_series(1, 1)", vec!["value"; terms].join(" + "));
    let columns = |count: usize| {
        (0..count).map(|index| format!("value % {} AS c{index}", index + 2)).collect::<Vec<_>>().join(", ")
    };
    let wide = |count| {
        format!(
            "CREATE MODEL m OPTIONS (target = 'value', max_iterations = 0) AS SELECT value, {} FROM generate_series(1, 9)",
            columns(count)
        )
    };
    assert_eq!(workspace.sql(&nested(64))[0]["n"], 1);
    assert_eq!(workspace.sql(&chained(1000))[0]["n"], 1000);
    for (sql, cause) in
        [(nested(65), "limit of 64"), (chained(200_000), "limit of 1000"), (wide(1001), "limit of 1000")]
    {
        workspace.write("deep.sql", sql);
        workspace.dgp("sql -f deep.sql").fails(2, cause);
    }
}

#[test]
fn a_newcomers_mistake_is_shown_the_form_that_works() {
    let workspace = Workspace::with_waves(50, 1);
    workspace.train("train.parquet", FIXED);
    for (mistake, form) in [
        ("SELECT predict(m, a) FROM 'test.parquet'", "SELECT * FROM predict(model, table)"),
        ("SELECT * FROM \"Test.parquet\"", "FROM 'Test.parquet'"),
        ("SELECT * FROM predict(m, test.parquet)", "FROM 'test.parquet'"),
        ("SELECT * FROM predict(m, SELECT * FROM 'test.parquet')", "predict(prices, (SELECT …))"),
        ("SELECT * FROM SELECT 1", "FROM (SELECT …)"),
        ("COPY SELECT 1 TO 'out.csv'", "COPY (SELECT …) TO"),
        ("SELECT * FROM ML.PREDICT(MODEL m, TABLE t)", "SELECT * FROM predict(model, table)"),
        ("SELECT * FROM ML.EXPLAIN_PREDICT(MODEL m, TABLE t)", "FROM explain_predict(model, table)"),
        ("SELECT * FROM cross_validate(SELECT * FROM t, target => y)", "cross_validate((SELECT …), target"),
        ("SELECT * FROM ml.detect_anomalies(m, t)", "anomalies(model, table)"),
        ("SELECT * FROM predict(MODEL m, TABLE t)", "needs no MODEL or TABLE"),
    ] {
        workspace.start(&["sql", "-c", mistake]).fails(2, form);
    }

    workspace.dgp("models drop m@1").fails(2, "takes a whole model");
    workspace.dgp("models drop m").succeeds();
    workspace.dgp("models drop m").fails(2, "there is no model `m`");
}
