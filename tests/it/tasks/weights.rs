//! Rows that count for more or less than others.

use super::*;

#[test]
fn known_errors_are_scikit_learns_alpha() {
    let workspace = Workspace::with_table("a,b,error,y", 300, |_, draws| {
        let ([a, b, latent], error) = (place(draws), draws.uniform().powi(3));
        format!("{a},{b},{error},{}", latent + error * draws.normal())
    });
    workspace.write("theta.json", hyperparameters("se"));
    workspace.fit(&format!("--noise error {FIXED}"));
    workspace.save("bare.csv", "SELECT a, b FROM 'test.csv'");
    let expected = workspace.scikit_learn("noise");
    assert_close(&column(&workspace.predict("bare.csv"), "predicted_y"), &column(&expected, "mean"), 1e-7);
    // Ours is of the standardised target.
    let unscaled = "log_likelihood - rows * (SELECT ln(stddev_pop(y)) FROM 'train.csv') AS it";
    assert_close(
        &column(&workspace.sql(&format!("SELECT {unscaled} FROM training_info(m)")), "it"),
        &[number(&expected[0], "likelihood")],
        1e-7,
    );
}

#[test]
fn known_errors_let_the_exact_rows_decide() {
    for rows in [700, 9000] {
        let workspace = Workspace::with_table("a,b,error,y,truth", rows, |row, draws| {
            let ([a, b, latent], error) = (place(draws), if row % 3 == 0 { 0.05 } else { 2.0 });
            format!("{a},{b},{error},{},{latent}", latent + error * draws.normal())
        });
        workspace.fit("--noise error --exclude truth --expert-rows 256");
        assert!(workspace.over_test("sqrt(avg(power(predicted_y - truth, 2)))") < 0.06);
        assert_within(&workspace.tested(), "coverage", 0.92..0.975);
        let of_truth = "avg(CAST(truth BETWEEN predicted_y_lower AND predicted_y_upper AS INT)) AS share, avg(predicted_y_std) AS std";
        let latent = workspace
            .sql(&format!("SELECT {of_truth} FROM predict(m, 'test.csv', latent => true)"))
            .remove(0);
        // Near rows miss together, so one function's share scatters by a few hundredths.
        assert!(number(&latent, "share") > 0.87 && number(&latent, "std") < 0.1, "{latent}");
        assert_eq!(workspace.info()["features"], 2);
    }
}

#[test]
fn a_weight_of_two_is_the_row_twice_and_zero_is_no_row() {
    let workspace = Workspace::with_table("a,b,y,truth,w", 240, |row, draws| {
        format!("{},{}", class_row(&["no", "yes"], draws), row % 3)
    });
    workspace.write("theta.json", hyperparameters("se"));
    workspace.save(
        "twice.csv",
        "SELECT * FROM 'train.csv' WHERE w > 0 UNION ALL SELECT * FROM 'train.csv' WHERE w = 2",
    );
    for (target, predicted) in [("y", "predicted_y_probability_yes"), ("truth", "predicted_truth")] {
        let [weighed, repeated] = ["train.csv --weight w", "twice.csv"].map(|data| {
            workspace
                .dgp(&format!("train {data} --target {target} --features a,b --model m {FIXED}"))
                .succeeds();
            column(&workspace.predict("test.csv"), predicted)
        });
        assert_close(&weighed, &repeated, 1e-6);
    }
}

#[test]
fn equal_weights_and_weightless_rows_leave_the_default_model_as_it_is() {
    let workspace = Workspace::with_waves(400, 50);
    workspace.train("train.parquet", "");
    let plain = workspace.predict("test.parquet");
    workspace.save(
        "weighed.parquet",
        "SELECT *, 2 AS w FROM 'train.parquet' UNION ALL SELECT 99 * a, b, 1e6, 0 FROM 'test.parquet'",
    );
    workspace.train("weighed.parquet", "--weight w");
    assert_same_predictions(&workspace.predict("test.parquet"), &plain, 1e-6);
}

#[test]
fn the_default_model_follows_the_heavier_rows_of_any_task() {
    for (rows, task, heavy, light, predicted) in [
        (600, "regression", "10", "20", "predicted_y"),
        (30_000, "regression", "10", "20", "predicted_y"),
        (600, "count", "10", "20", "predicted_y"),
        (600, "classification", "no", "yes", "10 + 10 * predicted_y_probability_yes"),
    ] {
        let workspace = Workspace::with_table("a,shop,w,y", rows, |_, draws| {
            let (weight, y) = if draws.below(2) == 0 { (1.8, heavy) } else { (0.2, light) };
            format!("{},s{},{weight},{y}", draws.uniform(), draws.below(40))
        });
        workspace.fit(&format!("--weight w --task {task} --expert-rows 128"));
        let mean = workspace.over_test(&format!("avg({predicted})"));
        assert!((mean - 11.0).abs() < 0.4, "{task} on {rows} rows gives {mean}");
    }
}

#[test]
fn a_table_of_tallies_gives_its_rates() {
    let workspace = Workspace::new();
    let tallies = [
        ("a", "f", 140, 4),
        ("a", "m", 57, 118),
        ("b", "f", 80, 13),
        ("b", "m", 14, 154),
        ("c", "f", 76, 89),
        ("c", "m", 75, 387),
    ];
    let lines = tallies.map(|(deck, sex, yes, no)| format!("{deck},{sex},yes,{yes}\n{deck},{sex},no,{no}\n"));
    workspace.write("train.csv", format!("deck,sex,y,n\n{}", lines.concat()));
    workspace.fit("--weight n");
    let found = workspace.sql("FROM predict(m, 'train.csv') WHERE y = 'yes'");
    assert_close(
        &column(&found, "predicted_y_probability_yes"),
        &tallies.map(|(.., yes, no)| f64::from(yes) / f64::from(yes + no)),
        0.04,
    );
}
