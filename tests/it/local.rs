//! What the default method promises.

use crate::cluster::{S3Server, files_below};
use crate::support::*;

/// The place and the size of the largest second difference, which a jump between experts would dominate.
fn roughest(values: &[f64]) -> (usize, f64) {
    let sizes = values.windows(3).map(|three| (three[0] - 2.0 * three[1] + three[2]).abs());
    (1..).zip(sizes).max_by(|a, b| a.1.total_cmp(&b.1)).unwrap()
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

    // A line of points, `zoom` to a step, that reaches so many steps to each side of `centre`.
    let line = |centre: f64, zoom: f64, reach: f64| {
        let steps = format!(
            "SELECT {centre} + value / {zoom:.1} AS step FROM generate_series(-{0}, {0})",
            reach * zoom
        );
        workspace
            .sql(&format!("FROM predict(m, (SELECT step / 1000.0 AS a, step / 1300.0 AS b FROM ({steps})))"))
    };
    let whole = line(0.0, 1.0, 1900.0);
    for name in ["predicted_y", "predicted_y_std"] {
        let (at, coarse) = roughest(&column(&whole, name));
        let (_, fine) = roughest(&column(&line(at as f64 - 1900.0, 100.0, 3.0), name));
        // The experts disagree by about 0.02. A bend shrinks with the step, and a jump would not.
        assert!(coarse < 0.005 && fine < 0.1 * coarse, "{name}: {coarse}, then {fine}");
    }

    let far = workspace
        .sql("SELECT * FROM predict(m, (SELECT * FROM (VALUES (1e3, 0.0), (-1e300, 1e300)) AS v(a, b)))");
    let model = &workspace.rows("models show m")[0];
    assert_close(&column(&far, "predicted_y"), &[number(model, "target_mean"); 2], 0.01);
    // The target's own deviation is 1.1.
    assert!(column(&far, "predicted_y_std").iter().all(|std| (1.0..4.0).contains(std)), "{far:?}");
}

/// The latent variance is not the one that blends the experts, and must not inherit that one's excess.
#[test]
fn the_latent_function_has_the_same_means_and_the_variances_of_a_full_gp() {
    let workspace = Workspace::with_waves(1500, 200);
    workspace.train("train.parquet", &format!("--expert-rows 1200 {FIXED}"));
    workspace.dgp(&format!("train train.parquet --target y --model full --method exact {FIXED}")).succeeds();
    let [usual, latent, full] =
        ["m, 'test.parquet'", "m, 'test.parquet', latent => true", "full, 'test.parquet', latent => true"]
            .map(|arguments| {
                workspace.sql(&format!("FROM predict({})", arguments.replace("full", "'full'")))
            });
    assert_close(&column(&latent, "predicted_y"), &column(&usual, "predicted_y"), 1e-12);
    let ratios = column(&latent, "predicted_y_std").into_iter().zip(column(&full, "predicted_y_std"));
    let mean_ratio = ratios.map(|(ours, exact)| ours / exact).sum::<f64>() / 200.0;
    // An expert has four fifths of the rows, and is calibrated on 300. The nearest rows alone would give about twice.
    assert!((0.9..1.2).contains(&mean_ratio), "{mean_ratio}");
}

#[test]
fn a_solved_expert_scores_in_sql_like_the_unsolved_one() {
    let workspace = Workspace::with_waves(300, 20);
    let score = |function: &str, expert: &str| {
        let rows = workspace.sql(&format!(
            "WITH theta AS (SELECT gp_kernel('matern32', [0.7, 1.1], 1.2, 0.1) AS kernel),
                  experts AS (SELECT gp_pack(gp_point(a, b), y) AS expert FROM 'train.parquet'),
                  blocks AS (SELECT gp_block(gp_hash(gp_point(a), 0, 0), gp_point(a, b), 1) AS block FROM 'test.parquet'),
                  sums AS (SELECT {function}({expert}, block, kernel, 'local') AS sums FROM theta, experts, blocks),
                  each_row AS (SELECT unnest(gp_rows(sums)) AS one FROM sums),
                  roots AS (SELECT one['row_id'] AS id, gp_combine(one['sums'], kernel, 'local') AS root FROM each_row, theta)
             SELECT root['mean'] AS mean, root['variance'] AS variance, root['unexplained'] AS unexplained FROM roots ORDER BY id"
        ));
        ["mean", "variance", "unexplained"].map(|name| column(&rows, name))
    };
    let [means, variances, unexplained] = score("gp_predict", "expert");
    let [quick, latent] =
        ["gp_predict", "gp_predict_latent"].map(|function| score(function, "gp_solve(expert, kernel)"));
    assert_eq!((means.len(), &quick[0]), (20, &latent[0]));
    assert_close(&quick[0], &means, 1e-5);
    assert_close(&latent[1], &variances, 1e-6);
    assert!(quick[2].iter().zip(unexplained).all(|(near, all)| (1.0..1.1).contains(&(near / all))));
}

/// Wide rows make the candidates too many for one job.
#[test]
fn experts_that_are_made_in_several_jobs_are_all_there() {
    let workspace = Workspace::new();
    let wide = |rows, seed| {
        let copies: Vec<_> = (1..=60).map(|copy| format!("a * {copy} AS a{copy}")).collect();
        format!("SELECT *, {} FROM ({})", copies.join(", "), waves(rows, seed))
    };
    workspace.save("train.parquet", &wide(12_000, 1));
    workspace.save("test.parquet", &wide(300, 2));
    workspace.train("train.parquet", "--expert-rows 64 --kernel matern52 --max-iterations 0");
    let files = files_below(&workspace.path("models")).into_iter().filter(|name| name.contains("experts-"));
    assert!(files.count() > 2 * 16);
    let (stored, tested) =
        (&workspace.rows("models show m")[0], &workspace.rows("evaluate test.parquet --model m")[0]);
    assert!(
        number(tested, "rmse") < 0.2 && (number(stored, "rmse") / number(tested, "rmse") - 1.0).abs() < 0.15,
        "{stored} {tested}"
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
