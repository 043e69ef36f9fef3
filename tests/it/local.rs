//! What the default method promises.

use crate::cluster::S3Server;
use crate::support::*;

/// The largest second difference, which a jump between experts would dominate.
fn roughness(values: &[f64]) -> f64 {
    values.windows(3).map(|three| (three[0] - 2.0 * three[1] + three[2]).abs()).fold(0.0, f64::max)
}

#[test]
fn predictions_have_no_seams_and_return_to_the_prior() {
    let workspace = Workspace::with_waves(3000, 1500);
    workspace.train("train.parquet", "--expert-rows 256");
    let metrics = &workspace.rows("evaluate test.parquet --model m")[0];
    assert!(
        number(metrics, "rmse") < 0.11 && (0.92..0.98).contains(&number(metrics, "coverage")),
        "{metrics}"
    );

    let line = workspace.sql("SELECT * FROM predict(m, (SELECT value / 1000.0 AS a, value / 1300.0 AS b FROM generate_series(-1900, 1900)))");
    for name in ["predicted_y", "predicted_y_std"] {
        // The experts disagree by about 0.02.
        assert!(roughness(&column(&line, name)) < 0.002, "{name}: {}", roughness(&column(&line, name)));
    }

    let far = workspace
        .sql("SELECT * FROM predict(m, (SELECT * FROM (VALUES (1e3, 0.0), (-1e300, 1e300)) AS v(a, b)))");
    let model = &workspace.rows("models show m")[0];
    assert_close(&column(&far, "predicted_y"), &[number(model, "target_mean"); 2], 1e-8);
    assert_close(
        &column(&far, "predicted_y_std"),
        &[number(model, "signal_std").hypot(number(model, "noise_std")); 2],
        1e-8,
    );
}

#[test]
fn error_bars_follow_the_local_noise_and_its_skew() {
    let workspace = Workspace::new();
    let table = |rows, seed| {
        let (x, draw) = (uniform(seed), uniform(seed + 10));
        format!(
            "SELECT x, sin(6 * x) - (0.02 + 0.5 * x) * (ln(draw) + 1) AS y FROM (SELECT {x} AS x, {draw} AS draw FROM generate_series(1, {rows}))"
        )
    };
    workspace.sql(&format!(
        "COPY ({}) TO 'train.parquet'; COPY ({}) TO 'test.parquet'",
        table(8000, 1),
        table(4000, 2)
    ));
    workspace.train("train.parquet", "--expert-rows 400");
    let halves = workspace.sql(
        "SELECT avg(predicted_y_std) AS std, avg(CAST(y < predicted_y_lower AS INT)) AS below, avg(CAST(y > predicted_y_upper AS INT)) AS above
         FROM predict(m, 'test.parquet', level => 0.8) GROUP BY x > 0.5 ORDER BY std",
    );
    assert!(number(&halves[1], "std") > 2.0 * number(&halves[0], "std"));
    assert_close(&[column(&halves, "below"), column(&halves, "above")].concat(), &[0.1; 4], 0.045);
}

/// The test error with six inputs, of which the last is `last` of a uniform draw `f`. The noise is 0.29.
fn error_with_a_hidden_effect(last: &str, effect: &str) -> f64 {
    let workspace = Workspace::new();
    let table = |rows, seed| {
        let names = ["a", "b", "c", "d", "e", "f", "noise"].into_iter().zip(seed..);
        let draws: Vec<_> = names.map(|(name, seed)| format!("{} AS {name}", uniform(seed))).collect();
        format!(
            "SELECT * EXCLUDE (noise), sin(3 * a) + b + noise + {effect} AS y FROM
             (SELECT * EXCLUDE (f), {last} AS x FROM (SELECT {} FROM generate_series(1, {rows})))",
            draws.join(", ")
        )
    };
    let (train, test) = (table(4000, 10), table(500, 20));
    workspace.sql(&format!("COPY ({train}) TO 'train.parquet'; COPY ({test}) TO 'test.parquet'"));
    workspace.train("train.parquet", "");
    number(&workspace.rows("evaluate test.parquet --model m")[0], "rmse")
}

#[test]
fn a_number_that_is_a_label_and_a_quick_wave_are_not_taken_for_noise() {
    // Taken for noise, either would raise the error to 0.4.
    for (last, effect) in [("floor(100 * f)", "x / 25 + 0.4 * sin(x * x)"), ("f", "0.4 * sin(60 * x)")] {
        let error = error_with_a_hidden_effect(last, effect);
        assert!(error < 0.34, "{effect}: {error}");
    }
}

#[test]
fn scoring_one_row_reads_only_its_experts() {
    let (mut workspace, store) = (Workspace::with_waves(12_000, 1), S3Server::start());
    workspace.environment = [store.env(), vec![("DGP_WAREHOUSE".into(), store.url("models"))]].concat();
    workspace.train("train.parquet", &format!("--expert-rows 256 {FIXED}"));
    assert!(number(&workspace.rows("models show m")[0], "experts") > 150.0);
    let files_read = |memory: &str| {
        let before = store.requests().len();
        let command = format!("predict test.parquet --model m --threads 1 --memory-limit {memory}");
        assert_eq!(workspace.rows(&command).len(), 1);
        let keys = store.requests().into_iter().skip(before).map(|request| request.key);
        keys.filter(|key| key.contains("experts-")).collect::<Vec<_>>()
    };
    let in_one_lane = files_read("1GB");
    let files = in_one_lane.iter().collect::<std::collections::HashSet<_>>().len();
    assert_eq!(in_one_lane.len(), 4 + files, "four experts, and the footer of each of their files");
    let reads = files_read("4GB").len();
    assert!(
        (4 + files..=8).contains(&reads),
        "each lane may read a footer again, but no more: {reads} reads"
    );
}
