//! The methods, through the whole dataflow, against independent implementations.

use std::process::Command;

use faer::linalg::solvers::Solve;
use faer::{Mat, Side};
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn exact_matches_scikit_learn_for_every_kernel() {
    let workspace = Workspace::with_waves(300, 40);
    for kernel in ["se", "matern12", "matern32", "matern52"] {
        workspace.write("theta.json", hyperparameters(kernel));
        workspace.train("train.parquet", &format!("--method exact {FIXED}"));
        let reference = Command::new(python())
            .arg(project_file("tests/reference/scikit_learn.py"))
            .args(["train.parquet", "test.parquet", "theta.json"].map(|name| workspace.path(name)))
            .output()
            .unwrap();
        assert!(
            reference.status.success(),
            "scripts/test installs scikit-learn: {}",
            String::from_utf8_lossy(&reference.stderr)
        );
        assert_same_predictions(
            &workspace.predict("test.parquet"),
            &json_lines(str::from_utf8(&reference.stdout).unwrap()),
            1e-7,
        );
    }
}

#[test]
fn the_method_written_by_hand_in_sql_agrees_with_predict() {
    let workspace = Workspace::with_waves(2000, 1);
    workspace.save(
        "test.parquet",
        &format!(
            "SELECT 50 * CAST(row_number() OVER (ORDER BY a) AS INT) AS id, * FROM ({}) ORDER BY id",
            waves(200, 2)
        ),
    );
    workspace.train("train.parquet", &format!("--method rbcm --experts 64 --tree 4,4,4 --seed 7 {FIXED}"));
    let pipeline = project_file("pipelines/by_hand.sql");
    let parameters = "--param train=train.parquet --param test=test.parquet --param work=work --format json";
    let step = json_lines(
        &workspace.start(&[vec!["run", &pipeline], parameters.split(' ').collect()].concat()).succeeds(),
    );

    assert_same_predictions(
        &workspace.sql("SELECT * FROM 'work/predictions.parquet' ORDER BY id"),
        &workspace.predict("test.parquet"),
        1e-7,
    );
    let recorded = workspace.sql("SELECT * FROM training_info(m)");
    let norm = step[0]["gradient"]
        .as_array()
        .unwrap()
        .iter()
        .map(|slope| slope.as_f64().unwrap().powi(2))
        .sum::<f64>()
        .sqrt();
    assert_close(
        &[number(&step[0], "log_likelihood"), norm],
        &["log_likelihood", "gradient_norm"].map(|name| number(&recorded[0], name)),
        1e-7,
    );
}

const PRIOR: f64 = 1.44;
const NOISE: f64 = 0.01;

/// The kernel of `theta.json`.
fn covariances(left: &[&Value], right: &[&Value]) -> Mat<f64> {
    Mat::from_fn(left.len(), right.len(), |i, j| {
        let step = |name, scale: f64| ((number(left[i], name) - number(right[j], name)) / scale).powi(2);
        PRIOR * (-0.5 * (step("a", 0.7) + step("b", 1.1))).exp()
    })
}

/// The latent mean and variance, given the targets' covariance and theirs with the query.
fn condition(rows: &[&Value], covariance: Mat<f64>, cross: Mat<f64>) -> (f64, f64) {
    let weights = covariance.llt(Side::Lower).unwrap().solve(&cross);
    let mean = rows.iter().enumerate().map(|(i, row)| weights[(i, 0)] * number(row, "centred")).sum();
    (mean, PRIOR - (weights.transpose() * cross)[(0, 0)])
}

fn dense(rows: &[&Value], query: &Value) -> (f64, f64) {
    condition(
        rows,
        covariances(rows, rows) + Mat::<f64>::identity(rows.len(), rows.len()) * NOISE,
        covariances(rows, &[query]),
    )
}

fn combine(method: &str, rows: &[Value], query: &Value) -> (f64, f64) {
    let share = |ids: &[u64]| {
        rows.iter().filter(|row| ids.contains(&(row["key"].as_u64().unwrap() % 4))).collect::<Vec<_>>()
    };
    let (all, highest): (Vec<_>, Vec<_>) = (rows.iter().collect(), rows[..30].iter().collect());
    match method {
        "sod" => return dense(&highest, query),
        "fitc" => {
            let inducing = (covariances(&highest, &highest) + Mat::<f64>::identity(30, 30) * (1e-8 * PRIOR))
                .llt(Side::Lower)
                .unwrap();
            let projection = inducing.solve(covariances(&highest, &all));
            let mut covariance = covariances(&all, &highest) * &projection;
            (0..all.len()).for_each(|i| covariance[(i, i)] = PRIOR + NOISE);
            return condition(&all, covariance, projection.transpose() * covariances(&highest, &[query]));
        }
        _ => {}
    }
    let shares_one = method == "grbcm";
    let (base_mean, base_variance) = if shares_one { dense(&share(&[0]), query) } else { (0.0, PRIOR) };
    let (mut b, mut p, mut q) = (0.0, 0.0, 0.0);
    for id in u64::from(shares_one)..4 {
        let (mean, variance) = dense(&share(&[id, if shares_one { 0 } else { id }]), query);
        let beta = match method {
            "gpoe" => 0.25,
            "rbcm" => 0.5 * (PRIOR / variance).ln(),
            "grbcm" if id > 1 => 0.5 * (base_variance / variance).ln(),
            _ => 1.0,
        };
        (b, p, q) = (b + beta, p + beta / variance, q + beta * mean / variance);
    }
    let base = if method.ends_with("poe") { 0.0 } else { (1.0 - b) / base_variance };
    ((q + base * base_mean) / (p + base), 1.0 / (p + base))
}

#[test]
fn every_rule_and_baseline_matches_its_dense_formula() {
    let workspace = Workspace::with_waves(120, 6);
    let standard = |name: &str| format!("({name} - avg({name}) OVER ()) / stddev_pop({name}) OVER ()");
    let [a, b, y] = ["a", "b", "y"].map(standard);
    let rows = workspace.sql(&format!(
        "SELECT *, y - avg(y) OVER () AS centred, gp_hash(gp_point({a}, {b}), {y}, 0) AS key FROM 'train.parquet' ORDER BY key DESC"
    ));
    let centre = number(&rows[0], "y") - number(&rows[0], "centred");
    for method in ["poe", "gpoe", "bcm", "rbcm", "grbcm", "sod", "fitc"] {
        workspace.train("train.parquet", &format!("--method {method} --experts 4 {FIXED}"));
        let found = workspace.predict("test.parquet");
        let expected = found.iter().map(|query| combine(method, &rows, query)).map(|(mean, variance)| {
            json!({ "predicted_y": centre + mean, "predicted_y_std": (variance + NOISE).sqrt() })
        });
        assert_same_predictions(&found, &expected.collect::<Vec<_>>(), 1e-6);
    }
}

#[test]
fn fitting_finds_the_noise_that_made_the_data() {
    let workspace = Workspace::with_waves(1200, 300);
    for method in [
        "rbcm",
        "grbcm",
        "sod --expert-rows 600",
        "fitc --expert-rows 100",
        "rbcm --kernel auto --tree auto --experts 8",
    ] {
        workspace.train("train.parquet", &format!("--method {method}"));
        let model = &workspace.rows("models show m")[0];
        assert_eq!(model["converged"], true, "{method}");
        assert!((number(model, "noise_std") - 0.1).abs() < 0.015, "{method}: {model}");
        assert!(number(&workspace.rows("evaluate test.parquet --model m")[0], "rmse") < 0.125, "{method}");
    }
}
