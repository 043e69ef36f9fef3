//! Tables that break other GP libraries, each for `local` and for `rbcm`.

use crate::support::*;

const METHODS: [&str; 2] = ["--method local --expert-rows 200", "--method rbcm --expert-rows 200"];

fn assert_same_after(change: &str, factor: f64) {
    let workspace = Workspace::new();
    let table =
        |rows, seed| format!("SELECT CAST(round(a * 100) AS BIGINT) AS t, b, y FROM ({})", waves(rows, seed));
    workspace.sql(&format!(
        "COPY ({}) TO 'train.parquet'; COPY (SELECT {change} FROM 'train.parquet') TO 'changed_train.parquet';
         COPY ({}) TO 'test.parquet'; COPY (SELECT {change} FROM 'test.parquet') TO 'changed_test.parquet'",
        table(600, 1), table(50, 2)
    ));
    for method in METHODS {
        workspace.train("train.parquet", method);
        let plain = workspace.predict("test.parquet");
        assert_close(&column(&plain, "predicted_y"), &column(&plain, "y"), 0.4);
        workspace.train("changed_train.parquet", method);
        let changed = workspace.predict("changed_test.parquet");
        for name in ["predicted_y", "predicted_y_std", "predicted_y_upper"] {
            assert_close(
                &column(&changed, name),
                &column(&plain, name).iter().map(|value| value * factor).collect::<Vec<_>>(),
                1e-6,
            );
        }
    }
}

#[test]
fn a_feature_near_1e12_predicts_as_when_centred() {
    assert_same_after("CAST(t AS DOUBLE) + 1.7e12 AS t, b, y", 1.0);
}

#[test]
fn a_timestamp_keeps_its_nanoseconds() {
    assert_same_after(
        "arrow_cast(t + 1700000000000000000, 'Timestamp(Nanosecond, Some(\"Asia/Tokyo\"))') AS t, b, y",
        1.0,
    );
}

#[test]
fn scaling_the_target_scales_the_mean_and_the_deviation() {
    assert_same_after("t, b, y * 1000 AS y", 1000.0);
}

#[test]
fn a_constant_target_and_tiny_tables_give_sensible_answers() {
    let workspace = Workspace::new();
    for (rows, target, tolerance) in [
        (300, "7.5", 1e-9),
        (300, "0.0", 1e-9),
        (1, "7.5", 1e-9),
        (2, "2.0 * value", 0.2),
        (10, "2.0 * value", 0.02),
    ] {
        workspace
            .save("t.parquet", &format!("SELECT value AS x, {target} AS y FROM generate_series(1, {rows})"));
        for method in METHODS {
            workspace.train("t.parquet", method);
            let predicted = workspace.predict("t.parquet");
            assert_close(&column(&predicted, "predicted_y"), &column(&predicted, "y"), tolerance);
            for row in &predicted {
                let [lower, y, upper, std] =
                    ["predicted_y_lower", "y", "predicted_y_upper", "predicted_y_std"]
                        .map(|name| number(row, name));
                assert!(
                    lower <= y && y < upper && 0.0 < std && std < if rows == 300 { 0.01 } else { 10.0 },
                    "{method}: {row}"
                );
            }
        }
    }
}

fn assert_predicts_group_means(target: &str, tolerance: f64) {
    let workspace = Workspace::new();
    workspace.sql(&format!(
        "COPY (SELECT value % 5 AS x, {target} AS y FROM generate_series(1, 100000)) TO 't.parquet';
         COPY (SELECT x, avg(y) AS y FROM 't.parquet' GROUP BY x) TO 'means.parquet'"
    ));
    for method in ["--expert-rows 256 --kernel se", "--method rbcm --expert-rows 128"] {
        workspace.train("t.parquet", &format!("{method} --memory-limit 200MB"));
        let predicted = workspace.predict("means.parquet");
        assert_close(&column(&predicted, "predicted_y"), &column(&predicted, "y"), tolerance);
    }
}

#[test]
fn five_distinct_rows_repeated_predict_their_targets() {
    assert_predicts_group_means("power(value % 5 - 1.5, 2)", 1e-3);
}

#[test]
fn five_distinct_inputs_with_differing_targets_predict_each_mean() {
    assert_predicts_group_means(&format!("power(value % 5 - 1.5, 2) + round({})", uniform(1)), 0.01);
}

#[test]
fn a_quickly_varying_function_is_not_taken_for_noise() {
    let workspace = Workspace::new();
    let table = |seed| {
        format!(
            "SELECT x, sin(150 * x) AS y FROM (SELECT {} AS x FROM generate_series(1, 800))",
            uniform(seed)
        )
    };
    workspace.sql(&format!("COPY ({}) TO 'train.parquet'; COPY ({}) TO 'test.parquet'", table(1), table(2)));
    for method in METHODS {
        workspace.train("train.parquet", method);
        assert!(number(&workspace.rows("evaluate test.parquet --model m")[0], "rmse") < 0.03, "{method}");
    }
}

#[test]
fn experts_too_many_to_keep_in_memory_give_the_same_fit() {
    let (workspace, inputs) = (Workspace::new(), (0..39).map(|dim| format!("{} AS x{dim}", uniform(dim))));
    let inputs = inputs.collect::<Vec<_>>().join(", ");
    workspace.save(
        "t.parquet",
        &format!("SELECT *, x0 + x1 * x2 AS y FROM (SELECT {inputs} FROM generate_series(1, 30000))"),
    );
    // The experts take 9.6 MB in 16 files, which the first limit has room to load and the second has not.
    let [loaded, read] =
        ["--memory-limit 4GB --threads 2", "--memory-limit 128MB --threads 1"].map(|engine| {
            workspace
                .train("t.parquet", &format!("--method rbcm --expert-rows 32 --max-iterations 2 {engine}"));
            workspace.sql("SELECT rows, log_likelihood, gradient_norm FROM training_info(m)")
        });
    assert!(loaded.len() > 2 && column(&loaded, "rows").iter().all(|&rows| rows == 30_000.0));
    assert_eq!(loaded, read);
}

#[test]
fn one_wrong_row_in_a_noiseless_wave_leaves_the_other_predictions_right() {
    let workspace = Workspace::new();
    for (wrong_row, error) in [(7, 1.0), (1500, 1.0), (2222, 30.0)] {
        let table = format!(
            "SELECT x, sin(x) + CASE WHEN value = {wrong_row} THEN {error} ELSE 0 END AS y
             FROM (SELECT value, 20 * {} AS x FROM generate_series(1, 3000))",
            uniform(1)
        );
        workspace.save("t.parquet", &table);
        workspace.write(
            "theta.json",
            r#"{"kernel": "se", "length_scales": {"x": 2}, "signal_std": 1, "noise_std": 1e-6}"#,
        );
        workspace.train("t.parquet", FIXED);
        let predicted = workspace.predict("t.parquet");
        assert!(column(&predicted, "predicted_y_std").iter().all(|&std| std > 0.0));
        let is_right =
            |row: &&serde_json::Value| (number(row, "predicted_y") - number(row, "x").sin()).abs() < 0.01;
        assert!(predicted.iter().filter(is_right).count() > 2000);
    }
}

#[test]
fn a_table_with_no_usable_feature_predicts_its_mean() {
    let workspace = Workspace::new();
    for rows in [500, 1100, 5000] {
        workspace.save(
            "t.parquet",
            &format!("SELECT 1 AS x, 4 + {} AS y FROM generate_series(1, {rows})", uniform(1)),
        );
        for method in ["local", "rbcm", "grbcm", "fitc", "sod"] {
            workspace.train("t.parquet", &format!("--method {method}"));
            let predicted = &workspace.sql("SELECT * FROM predict(m, (SELECT 1 AS x))")[0];
            assert_close(
                &[number(predicted, "predicted_y"), number(predicted, "predicted_y_std")],
                &[4.5, 0.289],
                0.02,
            );
        }
    }
}
