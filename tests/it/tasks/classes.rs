//! A target of words, of booleans, or of numbers that name classes.

use super::*;

const BY_PLACE: &str = "--features a,b";
const METRICS: [(&str, &str); 4] =
    [("Accuracy", "accuracy"), ("Log loss", "log_loss"), ("ROC AUC", "roc_auc"), ("Brier", "brier_score")];

#[test]
fn two_classes_with_fixed_hyperparameters_are_scikit_learns() {
    let workspace = Workspace::with_classes(&["no", "yes"], 300);
    workspace.write("theta.json", hyperparameters("se"));
    workspace.fit(&format!("{BY_PLACE} {FIXED}"));
    let expected = workspace.scikit_learn("classes");
    // Its average of the sigmoid is an approximation.
    assert_close(
        &column(&workspace.predict("test.csv"), "predicted_y_probability_yes"),
        &column(&expected, "p"),
        5e-4,
    );
    assert_close(
        &column(&workspace.sql("FROM training_info(m)"), "log_likelihood"),
        &[number(&expected[0], "likelihood")],
        1e-6,
    );
    workspace.assert_metrics(&METRICS);
}

#[test]
fn words_are_classes_whose_probabilities_are_near_the_truth_and_fade_to_the_shares() {
    let workspace = Workspace::with_classes(&["ant", "bee", "Cod <b>"], 2500);
    assert_eq!(workspace.fit(BY_PLACE), "");
    let each = ["ant", "bee", "Cod <b>"].map(|class| format!("\"predicted_y_probability_{class}\""));
    assert!(workspace.over_test(&format!("max(abs({} - 1))", each.join(" + "))) < 1e-12);
    assert_eq!(
        workspace.over_test(&format!("max(abs(greatest({}) - predicted_y_probability))", each.join(", "))),
        0.0
    );
    assert!(workspace.over_test("avg(abs(predicted_y_probability_ant - truth))") < 0.04);
    assert!(workspace.over_test("abs(avg(predicted_y_probability - CAST(y = predicted_y AS INT)))") < 0.03);
    assert_close(&[number(&workspace.info(), "log_loss")], &[number(&workspace.tested(), "log_loss")], 0.04);
    workspace.assert_metrics(&METRICS);

    let share =
        column(&workspace.sql("SELECT avg(CAST(y = 'ant' AS INT)) AS share FROM 'train.csv'"), "share")[0];
    workspace.write("far.csv", "id,a,b\n1,1000,-1000\n2,1e9,0\n3,,\n");
    assert_close(&column(&workspace.predict("far.csv"), "predicted_y_probability_ant"), &[share; 3], 1e-6);
    assert_eq!(workspace.sql("FROM drift(m, 'far.csv')")[0]["uncertain"], 1.0);
    assert_within(&workspace.sql("FROM drift(m, 'test.csv')")[0], "uncertain", 0.0..0.03);

    for page in ["m", "m --data test.csv"].map(|arguments| report(&workspace, arguments)) {
        assert!(
            ["roc", "reliability", "confusion"]
                .iter()
                .all(|id| page.contains(&format!("<figure id=\"{id}\">")))
        );
        assert!(
            page.contains("Cod &lt;b&gt;")
                && !page.contains("Cod <b>")
                && page.contains("The probability that")
        );
    }
    workspace.write("odd.csv", "a,b,y\n1.5,1.5,ant\n1.5,1.5,cod <B>\n1.5,1.5,dodo\n1.5,1.5,\n");
    let flags = workspace.sql("SELECT is_anomaly FROM anomalies(m, 'odd.csv')");
    assert_eq!(
        Vec::from_iter(flags.iter().map(|row| row["is_anomaly"].as_bool())),
        [Some(true), Some(false), Some(true), None]
    );
    assert!(
        workspace
            .warnings("evaluate odd.csv --model m")
            .contains("1 row with a class that training did not see")
    );
    workspace.dgp("evaluate odd.csv --model m --strict").fails(2, "a class that training did not see");
}

#[test]
fn a_boolean_keeps_the_columns_of_a_number_and_predicts_a_probability() {
    let workspace = Workspace::with_classes(&["false", "true"], 900);
    workspace.fit(BY_PLACE);
    let ordered = "0 <= predicted_y_lower AND predicted_y_lower <= predicted_y AND predicted_y <= predicted_y_upper AND predicted_y_upper <= 1";
    assert_eq!(workspace.over_test(&format!("bool_and({ordered} AND predicted_y_std > 0)")), 1.0);
    assert!(workspace.over_test("avg(abs(1 - predicted_y - truth))") < 0.05);
    let (tested, holds) = (
        workspace.tested(),
        "avg(CAST(1 - truth BETWEEN predicted_y_lower AND predicted_y_upper AS INT)) AS share",
    );
    assert_within(&tested, "coverage", 0.95..1.0);
    assert_close(&[number(&tested, "rmse").powi(2)], &[number(&tested, "brier_score")], 1e-12);
    assert_within(
        &workspace.sql(&format!("SELECT {holds} FROM predict(m, 'test.csv', latent => true)"))[0],
        "share",
        0.85..1.01,
    );
    assert!(report(&workspace, "m --data test.csv").contains("Confusion matrix"));

    workspace.fit(&format!("{BY_PLACE} --task classification --warm-start"));
    let row = workspace.predict("test.csv").remove(0);
    assert!(row["predicted_y"].is_boolean() && row["predicted_y_probability_true"].is_number(), "{row}");
    for options in ["--method rbcm", "--task regression --warm-start"] {
        workspace.fit(&format!("{BY_PLACE} {options} --max-iterations 2"));
        assert_eq!(workspace.info()["task"], "regression");
    }
}

#[test]
fn a_class_of_one_row_and_a_share_of_one_in_a_thousand_train() {
    let workspace = Workspace::with_table("a,b,y", 12_000, |row, draws| {
        let [a, b, _] = place(draws);
        format!(
            "{a},{b},{}",
            if row == 5 {
                "lone"
            } else if a > 1.6 && draws.uniform() < 0.01 {
                "rare"
            } else {
                "usual"
            }
        )
    });
    workspace.fit("--expert-rows 128");
    let rare =
        |side: &str| workspace.over_test(&format!("avg(predicted_y_probability_rare) FILTER (WHERE {side})"));
    assert!(
        (0.002..0.02).contains(&rare("a > 1.6")) && rare("a < 1") < 5e-4,
        "{} {}",
        rare("a > 1.6"),
        rare("a < 1")
    );
    assert!(workspace.over_test("avg(predicted_y_probability_lone)") < 1e-3);
}

#[test]
fn few_rows_and_pure_noise_leave_a_model_unsure() {
    for rows in [3, 8, 30, 400] {
        let workspace = Workspace::with_table("a,b,y", rows, |row, draws| {
            format!("{},{},{}", draws.normal(), draws.normal(), ["x", "y"][row % 2])
        });
        let warnings = workspace.fit("");
        assert_within(&workspace.tested(), "log_loss", 0.68..if rows < 100 { 0.9 } else { 0.705 });
        assert!(
            rows < 100 || warnings.contains("no better than predicting the overall shares"),
            "{warnings}"
        );
    }
}

#[test]
fn whole_groups_are_held_out_and_a_leak_is_named() {
    let workspace = Workspace::with_table("site,a,b,leak,y", 900, |row, draws| {
        let mut of_site = Draws::new(row as u64 / 10);
        let ([a, b, _], class) = (place(&mut of_site), of_site.below(2));
        format!("{},{},{b},l{class},c{class}", row / 10, a + 0.01 * draws.normal())
    });
    workspace.fit("--group site --exclude leak");
    assert_within(&workspace.info(), "log_loss", 0.6..0.8);
    assert_within(&workspace.tested(), "log_loss", 0.6..0.85);
    assert!(workspace.fit("--exclude site").contains("`leak` by itself all but gives `y` away"));
}

#[test]
fn stray_cells_among_numbers_are_an_error_and_not_classes() {
    let workspace = Workspace::with_table("a,y", 60, |row, draws| {
        format!("{},{}", draws.uniform(), if row == 17 { "seven".into() } else { (row % 5).to_string() })
    });
    workspace
        .dgp("train train.csv --target y --model m")
        .fails(2, "line 19, column `y`: `seven` is not a number");
    workspace
        .dgp("train train.csv --target y --model m --text-columns y")
        .fails(2, "such as `seven`, which is not a number");
    workspace.fit("--text-columns y --task classification");
    assert_eq!(workspace.info()["classes"], 6);
}
