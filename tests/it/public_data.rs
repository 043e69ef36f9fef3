//! Accuracy on public data sets, which are not in the repository. `DGP_DATA` names their folder.

use serde_json::Value;

use crate::support::*;

fn train(workspace: &Workspace, set: &str, target: &str, options: &str) {
    workspace
        .dgp(&format!(
            "train {} --target {target} --model m {options}",
            public_data(&format!("{set}/train.parquet"))
        ))
        .succeeds();
}

fn evaluate(workspace: &Workspace, set: &str, options: &str) -> Value {
    workspace
        .rows(&format!("evaluate {} --model m {options}", public_data(&format!("{set}/test.parquet"))))
        .remove(0)
}

fn given() -> String {
    format!("--hyperparameters {} --max-iterations 0", public_data("kin40k/hyperparameters.json"))
}

/// The figures are from an independent NumPy implementation, as the mean of three assignments.
#[test]
#[ignore = "needs the public data sets"]
fn the_papers_rules_on_kin40k() {
    let workspace = Workspace::new();
    for (experts, expected) in [
        (4, [0.161, 0.162, 0.163]),
        (16, [0.251, 0.264, 0.258]),
        (64, [0.397, 0.477, 0.433]),
        (256, [0.520, 0.751, 0.615]),
    ] {
        train(&workspace, "kin40k", "y", &format!("--method rbcm --experts {experts} {}", given()));
        for (rule, expected) in ["rbcm", "gpoe", "bcm"].into_iter().zip(expected) {
            let rmse = number(&evaluate(&workspace, "kin40k", &format!("--combine {rule}")), "rmse");
            println!("{experts} experts, {rule}: {rmse}");
            assert!((rmse / expected - 1.0).abs() < 0.03, "{experts} experts, {rule}: {rmse}");
        }
    }
}

#[test]
#[ignore = "needs the public data sets"]
fn exact_on_kin40k() {
    let workspace = Workspace::new();
    train(&workspace, "kin40k", "y", &format!("--method exact {}", given()));
    let metrics = evaluate(&workspace, "kin40k", "");
    assert_close(&[number(&metrics, "rmse"), number(&metrics, "nlpd")], &[0.115, -0.824], 1e-3);
}

fn assert_default_reaches(
    set: &str,
    target: &str,
    rmse: f64,
    nlpd: f64,
    coverage: std::ops::RangeInclusive<f64>,
) {
    let workspace = Workspace::new();
    train(&workspace, set, target, "");
    let metrics = evaluate(&workspace, set, "");
    println!("{set}: {metrics}");
    assert!(
        number(&metrics, "rmse") <= rmse
            && number(&metrics, "nlpd") <= nlpd
            && coverage.contains(&number(&metrics, "coverage")),
        "{set}: {metrics}"
    );
}

#[test]
#[ignore = "needs the public data sets"]
fn the_default_method_on_five_small_sets() {
    assert_default_reaches("kin40k", "y", 0.125, -0.98, 0.93..=0.97);
    assert_default_reaches("protein", "y", 0.370, 0.15, 0.93..=0.97);
    assert_default_reaches("elevators", "y", 0.0945, -0.98, 0.93..=0.97);
    assert_default_reaches("housing", "median_house_value", 41_540.0, 11.87, 0.93..=0.97);
    // The test rows lie in large gaps, unlike the rows that calibrate the intervals.
    assert_default_reaches("satellite", "temp", 1.505, 1.75, 0.90..=1.0);
}

#[test]
#[ignore = "needs the public data sets"]
fn the_default_method_on_business_tables() {
    for (set, target, rmse, interval_score) in [
        ("ames", "Sale_Price", 21_700.0, 92_000.0),
        ("cars", "price", 1045.0, 4850.0),
        ("wages", "wage", 425.0, 1850.0),
        ("concrete", "compressive_strength", 4.75, 28.0),
        ("insurance", "charges", 4440.0, 24_200.0),
        ("taxis", "fare", 4.3, 12.5),
    ] {
        let workspace = Workspace::new();
        train(&workspace, set, target, "");
        let metrics = evaluate(&workspace, set, "");
        println!("{set}: {metrics}");
        assert!(
            number(&metrics, "rmse") <= rmse && number(&metrics, "interval_score") <= interval_score,
            "{set}: {metrics}"
        );
    }
}

#[test]
#[ignore = "needs the public data sets"]
fn the_default_method_on_airline() {
    assert_default_reaches("airline", "delay", 32.9, 4.55, 0.93..=0.97);
}

#[test]
#[ignore = "needs the public data sets"]
fn a_tree_of_4096_experts_converges_on_airline_and_a_warm_start_halves_the_work() {
    let (workspace, options) =
        (Workspace::new(), "method = 'rbcm', experts = 4096, tree = '16,16,16', target = 'delay'");
    let [all, test] = ["train", "test"].map(|part| public_data(&format!("airline/{part}.parquet")));
    // A score costs every expert's work, so a sample of the test rows serves.
    let fit = |model: &str, warm: bool, months: u8| {
        let mut rows = workspace.sql(&format!(
            "CREATE OR REPLACE MODEL {model} OPTIONS ({options}, warm_start = {warm}) AS SELECT * FROM '{all}' WHERE month <= {months};
             SELECT converged, evaluations, e.rmse FROM model_info({model}), evaluate({model}, (SELECT * FROM '{test}' LIMIT 1000)) e"
        ));
        println!("{model}, {months} months: {}", rows[0]);
        assert_eq!(rows[0]["converged"], true);
        rows.remove(0)
    };
    fit("warm", false, 3);
    let (warm, cold) = (fit("warm", true, 4), fit("cold", false, 4));
    assert!(2.0 * number(&warm, "evaluations") <= number(&cold, "evaluations"));
    assert!(number(&warm, "rmse") <= 1.005 * number(&cold, "rmse"));
}
