//! `explain_predict`.

use super::*;
use crate::cluster::Cluster;

const FEATURES: [&str; 3] = ["area", "year", "district"];

#[track_caller]
fn assert_add_up(rows: &[Value], prediction: &str) {
    let total = |row: &Value| {
        let parts = row.as_object().unwrap().keys().filter(|name| name.starts_with("contribution_"));
        number(row, "baseline") + parts.map(|name| number(row, name)).sum::<f64>()
    };
    assert_close(&Vec::from_iter(rows.iter().map(total)), &column(rows, prediction), 1e-12);
}

/// For each row of `some.csv`, the mean `prediction` over the training rows with each subset of its features put in.
fn worths(workspace: &Workspace, prediction: &str) -> Vec<f64> {
    let taken = |(bit, name): (usize, &&str)| {
        format!("CASE WHEN subset & {} > 0 THEN own.{name} ELSE other.{name} END AS {name}", 1 << bit)
    };
    let features = Vec::from_iter(FEATURES.iter().enumerate().map(taken)).join(", ");
    let hybrids = format!(
        "SELECT own.noise AS id, subset, own.days, {features}
         FROM 'some.csv' own, 'train.csv' other, (SELECT value AS subset FROM generate_series(0, 7))"
    );
    let query = format!(
        "SELECT avg({prediction}) AS worth FROM predict(m, ({hybrids})) GROUP BY id, subset ORDER BY id, subset"
    );
    column(&workspace.sql(&query), "worth")
}

#[test]
fn contributions_add_up_and_agree_with_shapley_values_by_brute_force() {
    let workspace = with_homes(200);
    workspace.save("some.csv", "SELECT * FROM 'test.csv' ORDER BY noise LIMIT 6");
    for (options, class, prediction) in [
        ("--target y --transform log --expert-rows 64", "", "predicted_y"),
        ("--target y --method rbcm --experts 2", "", "predicted_y"),
        ("--target sold", "--class yes", "predicted_sold_probability_yes"),
        ("--target visits --exposure days", "", "predicted_visits"),
    ] {
        workspace
            .dgp(&format!("train train.csv --model m --features area,year,district {options} {QUICK}"))
            .succeeds();
        let rows = workspace.rows(&format!("predict some.csv --model m --explain {class}"));
        assert_add_up(&rows, prediction);
        assert_eq!(column(&rows, prediction), column(&workspace.predict("some.csv"), prediction));
        let spread =
            workspace.sql(&format!("SELECT stddev({prediction}) AS spread FROM predict(m, 'train.csv')"));
        let allowed = 0.05 * number(&spread[0], "spread");
        for (row, worths) in rows.iter().zip(worths(&workspace, prediction).chunks(8)) {
            assert_close(&[number(row, "baseline")], &worths[..1], 1e-6);
            for (bit, feature) in FEATURES.iter().enumerate() {
                // Of the six orders of three features, two put none or both of the others first.
                let gain = |others: usize| {
                    (worths[others | 1 << bit] - worths[others])
                        / if others.count_ones() == 1 { 6.0 } else { 3.0 }
                };
                let exact: f64 = (0..8).filter(|others| others >> bit & 1 == 0).map(gain).sum();
                let ours = number(row, &format!("contribution_{feature}"));
                assert!(
                    (ours - exact).abs() < allowed,
                    "{options}, {feature}: {ours} is not {exact} ± {allowed}"
                );
            }
        }
    }
}

#[test]
fn a_class_is_explained_by_its_own_probability_and_odd_rows_add_up_too() {
    let workspace = with_homes(200);
    workspace
        .dgp(&format!("train train.csv --model m --features area,year,district --target sold {QUICK}"))
        .succeeds();
    workspace.write("odd.csv", "area,year,district\n0.9,0.5,d1\n0.1,0.5,d1\n,0.5,new\n1e300,-1e300,\n");
    let rows = workspace.rows("predict odd.csv --model m --explain");
    assert_add_up(&rows, "predicted_sold_probability");
    assert_eq!([&rows[0]["predicted_sold"], &rows[1]["predicted_sold"]], ["yes", "no"]);
    assert!(column(&rows[..2], "contribution_area").iter().all(|part| *part > 0.3));

    let again = workspace.sql("FROM explain_predict(m, (FROM explain_predict(m, 'odd.csv')))");
    assert_eq!(column(&again, "contribution_2_area"), column(&rows, "contribution_area"));
    assert!(workspace.sql("FROM explain_predict(m, (FROM 'odd.csv' WHERE false))").is_empty());
    workspace.dgp("predict odd.csv --model m --explain --class maybe").fails(2, "has no class `maybe`");
}

#[test]
fn far_rows_are_told_to_be_rough_and_a_model_without_features_has_only_a_baseline() {
    let workspace = with_homes(200);
    workspace.train("train.csv", &format!("--features area,year {QUICK}"));
    assert_eq!(workspace.warnings("predict test.csv --model m --explain"), "");
    workspace.write("far.csv", "area,year\n2,0.5\n");
    assert!(workspace.warnings("predict far.csv --model m --explain").contains("only roughly"));
    workspace.dgp("predict far.csv --model m --explain --class a").fails(2, "leave `class` out");
    workspace.write("one.csv", "area,y\n1,5\n");
    workspace.train("one.csv", "");
    assert_add_up(&workspace.rows("predict far.csv --model m --explain"), "predicted_y");
}

#[test]
fn released_models_are_explained_against_the_rows_that_they_hold() {
    let workspace = Workspace::new();
    for (format, method) in
        [("format-1", "local"), ("format-1", "grbcm"), ("format-1", "fitc"), ("format-2", "local")]
    {
        let [model, rows] = fixture(format, method);
        let found = workspace.sql(&format!("FROM explain_predict('{model}', '{rows}')"));
        assert_add_up(&found, "predicted_y");
        let info = &workspace.sql(&format!("SELECT target_mean, signal_std FROM model_info('{model}')"))[0];
        let gap = number(&found[0], "baseline") - number(info, "target_mean");
        // That `fitc` kept only eight rows.
        assert!(
            method == "fitc" || gap.abs() < 0.25 * number(info, "signal_std"),
            "{format} {method}: {gap} {info}"
        );
    }
}

#[test]
fn a_plain_model_with_many_categories_and_gaps_has_the_mean_prediction_as_its_baseline() {
    let row = |row: usize, draws: &mut Draws| {
        let a = draws.uniform();
        let shown = if row.is_multiple_of(9) { String::new() } else { a.to_string() };
        format!(
            "{shown},k{},2024-{:02}-01,{}",
            row % 60,
            1 + row % 12,
            a + (row % 60) as f64 / 20.0 + 0.1 * draws.normal()
        )
    };
    let workspace = Workspace::new();
    workspace.write("train.csv", table("a,kind,day,y", 0..900, row));
    workspace.train("train.csv", "--method rbcm --experts 8 --max-iterations 3");
    let rows = workspace.rows("predict train.csv --model m --explain");
    assert_close(&[number(&rows[0], "baseline")], &[mean(&column(&rows, "predicted_y"))], 1e-9);
}

#[test]
fn a_series_has_its_trend_as_the_baseline_and_its_seasons_from_the_time() {
    let workspace = with_sales();
    workspace.train("train.csv", "--time day --series shop");
    let rows = workspace.rows("predict test.csv --model m --explain");
    assert_add_up(&rows, "predicted_y");
    let gap = |name: &str, is_on: &dyn Fn(usize) -> bool| {
        let side = |on: bool| {
            mean(&Vec::from_iter((0..28).filter(|&row| is_on(row) == on).map(|row| number(&rows[row], name))))
        };
        side(true) - side(false)
    };
    assert!((gap("contribution_promotion", &|row| rows[row]["promotion"] == 1) - 20.0).abs() < 2.0);
    assert!((gap("contribution_day", &|row| (100 + row / 2) % 7 > 4) - 10.0).abs() < 2.0);
    assert!(column(&rows, "contribution_rain").iter().all(|part| part.abs() < 1.0));
    assert_add_up(
        &workspace.sql("FROM explain_predict(m, (FROM 'test.csv' UNION ALL SELECT NULL, 'new', 1, 0, 0))"),
        "predicted_y",
    );
}

#[test]
fn a_cluster_and_one_thread_give_the_same_importance_reasons_and_folds() {
    let mut workspace = with_homes(300);
    workspace.save("sorted.parquet", "SELECT * FROM 'train.csv' ORDER BY y");
    let run = |workspace: &Workspace, data: &str| {
        let options = "--features area,year,district --expert-rows 128 --kernel se --max-iterations 2";
        workspace.train(data, options);
        let reasons = workspace
            .rows(&format!("predict test.csv --model m --explain {}", data.split_once(' ').unwrap().1));
        let folds = workspace.rows(&format!("validate {data} --target y --folds 2 {options}"));
        (workspace.sql("SELECT feature, importance FROM feature_info(m)"), reasons, folds)
    };
    let (importance, reasons, folds) = run(&workspace, "train.csv --threads 1");
    let cluster = Cluster::start(2);
    workspace.use_cluster(&cluster);
    let on_cluster = run(&workspace, "sorted.parquet --memory-limit 256MB");
    assert!(
        on_cluster.0 == importance && on_cluster.1 == reasons,
        "{} is not {}",
        on_cluster.1[0],
        reasons[0]
    );
    for name in ["rows", "rmse", "coverage", "baseline_rmse"] {
        assert_close(&column(&on_cluster.2, name), &column(&folds, name), 1e-12);
    }
}
