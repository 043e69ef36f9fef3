//! `importance` in `feature_info`, and the report's ranking and effects.

use super::*;
use crate::report::{cells, report, section};

const FEATURES: [&str; 4] = ["area", "year", "district", "noise"];

fn importance(workspace: &Workspace, features: &[&str]) -> Vec<f64> {
    let rows = workspace.sql("FROM feature_info(m)");
    features
        .iter()
        .map(|name| number(rows.iter().find(|row| row["feature"] == *name).unwrap(), "importance"))
        .collect()
}

/// The growth of a `metric` on the test rows when each feature is taken from the next row, by `evaluate` alone.
fn by_evaluate(workspace: &Workspace, metric: &str) -> Vec<f64> {
    let shifted = |feature: &str| {
        format!(
            "SELECT {metric} FROM evaluate(m, (SELECT * FROM (SELECT * REPLACE (lag({feature}) OVER (ORDER BY noise * 1e6 % 1) AS {feature}) FROM 'test.csv') WHERE {feature} IS NOT NULL));"
        )
    };
    let queries = format!("SELECT {metric} FROM evaluate(m, 'test.csv'); {}", FEATURES.map(shifted).concat());
    let errors = column(&workspace.sql(&queries), metric);
    errors[1..].iter().map(|error| error - errors[0]).collect()
}

#[test]
fn importance_is_the_growth_of_the_error_on_fresh_rows_for_every_kind_of_model() {
    for (rows, options, metric) in [
        (500, "--target y", "rmse"),
        (8500, "--target y --transform log --expert-rows 128", "rmse"),
        (700, "--target y --method rbcm", "rmse"),
        (700, "--target sold", "log_loss"),
        (8500, "--target visits --exposure days --expert-rows 128", "poisson_deviance"),
    ] {
        let workspace = with_homes(rows);
        workspace
            .dgp(&format!(
                "train train.csv --model m --features {} {options} --kernel se",
                FEATURES.join(",")
            ))
            .succeeds();
        let (stored, fresh) = (importance(&workspace, &FEATURES), by_evaluate(&workspace, metric));
        let message = format!("{options}: {stored:?} against {fresh:?}");
        assert!(
            stored
                .iter()
                .zip(&fresh)
                .all(|(ours, theirs)| (ours - theirs).abs() < 0.2 * theirs + 0.04 * fresh[0]),
            "{message}"
        );
        assert!(stored[0] > 3.0 * stored[1] && stored[1] > 3.0 * stored[3], "{message}");
    }
}

#[test]
fn the_report_ranks_by_importance_where_length_scales_mislead() {
    let workspace = with_homes(400);
    workspace.train("train.csv", "--features area,year,noise --method exact");
    assert_eq!(workspace.sql("FROM feature_info(m) ORDER BY relevance DESC")[0]["feature"], "year");
    let page = report(&workspace, "m");
    let ranking = section(&page, "importance");
    assert!(ranking.find("<bdi>area").unwrap() < ranking.find("<bdi>year").unwrap());
    assert_close(&[cells(ranking, "<bdi>area")[0].unwrap()], &importance(&workspace, &["area"]), 0.01);
}

#[test]
fn a_model_of_format_1_has_none_and_its_report_measures_it_on_the_data() {
    let workspace = Workspace::new();
    for method in ["local", "fitc"] {
        let [model, rows] = fixture("format-1", method);
        let stored =
            workspace.sql(&format!("SELECT count(importance) AS known FROM feature_info('{model}')"));
        assert_eq!(stored[0]["known"], 0);
        assert!(section(&report(&workspace, &model), "importance").contains("Not measured"));
        // Its own predictions as targets make every shuffle a loss.
        workspace.save("own.csv", &format!("SELECT * EXCLUDE (y), predicted_y AS y FROM predict('{model}', (SELECT *, 0 AS y FROM '{rows}'))"));
        let page = report(&workspace, &format!("{model} --data own.csv"));
        assert!(section(&page, "importance").contains("on this data"));
        assert!(cells(section(&page, "importance"), "<bdi>")[0].unwrap() > 0.0);
    }
}

#[test]
fn the_inputs_of_a_series_have_importance_and_its_time_has_none() {
    let workspace = with_sales();
    workspace.train("train.csv", "--time day --series shop");
    let found = importance(&workspace, &["promotion", "rain"]);
    // A shuffled promotion is wrong in three rows of eight, by 20.
    assert!((9.0..14.0).contains(&found[0]) && found[1] < 0.2, "{found:?}");
    assert_eq!(
        workspace.sql("SELECT feature FROM feature_info(m) WHERE importance IS NULL")[0]["feature"],
        "day"
    );
    assert!(section(&report(&workspace, "m"), "importance").contains("<bdi>promotion"));
}

#[test]
fn effects_are_averaged_over_real_rows() {
    // At the typical row `a` is 0, and a missing `b` changes nothing. On average it adds 30 a², which is 10.
    let row = |row: usize, draws: &mut Draws| {
        let (a, b) = (2.0 * draws.uniform() - 1.0, draws.uniform());
        if row.is_multiple_of(3) {
            format!("{a},,{}", 30.0 * a * a)
        } else {
            format!("{a},{b},{}", 0.1 * draws.normal())
        }
    };
    let workspace = Workspace::new();
    workspace.write("train.csv", table("a,b,y", 0..300, row));
    workspace.train("train.csv", QUICK);
    for arguments in ["m", "m --data train.csv"] {
        let page = report(&workspace, arguments);
        let shown = page.split_once("If missing, predicts ").unwrap().1.split(' ').next().unwrap();
        assert!((shown.parse::<f64>().unwrap() - 10.0).abs() < 2.0, "{shown}");
    }
}
