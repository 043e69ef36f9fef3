//! Intervals that hold along the range, on few rows, and on rows unlike training's.

use super::*;

#[test]
fn skewed_prices_are_covered_in_every_fifth_and_never_negative() {
    let workspace = Workspace::with_table("a,b,y", 1500, |_, draws| {
        let [a, b] = [draws.normal(), draws.normal()];
        joined([a, b, (0.8 * a + 0.3 * b + 0.4 * draws.normal()).exp()])
    });
    for options in ["", "--transform none"] {
        workspace.fit(options);
        let fifths = workspace.sql(
            "SELECT avg(CAST(y BETWEEN predicted_y_lower AND predicted_y_upper AS INT)) AS coverage, min(predicted_y_lower) AS least
             FROM (SELECT *, ntile(5) OVER (ORDER BY predicted_y) AS fifth FROM predict(m, 'test.csv')) GROUP BY fifth",
        );
        for fifth in &fifths {
            assert_within(fifth, "coverage", 0.9..0.995);
            assert_within(fifth, "least", 0.0..10.0);
        }
        let far = &workspace.sql("FROM predict(m, (SELECT -1e6 AS a, 1e300 AS b))")[0];
        assert_within(far, "predicted_y_lower", 0.0..1.0);
        assert_within(far, "predicted_y", 0.1..10.0);
    }
}

#[test]
fn the_interval_score_and_p_values_agree_with_the_intervals() {
    let workspace = Workspace::with_table("a,y", 300, |_, draws| {
        let a = draws.normal();
        joined([a, (a + 0.5 * draws.normal()).exp()])
    });
    workspace.fit("--transform log");
    let by_hand = &workspace.sql(
        "SELECT avg(u - l + 10 * (greatest(l - y, 0) + greatest(y - u, 0))) AS score, sum(CAST((p_value < 0.2) <> is_anomaly AS INT)) AS odd
         FROM (SELECT *, predicted_y_lower AS l, predicted_y_upper AS u FROM anomalies(m, 'test.csv', level => 0.8, p_value => true))",
    )[0];
    let evaluated = &workspace.sql("FROM evaluate(m, 'test.csv', level => 0.8)")[0];
    assert_close(
        &[number(evaluated, "interval_score"), number(by_hand, "odd")],
        &[number(by_hand, "score"), 0.0],
        1e-9,
    );
    let gate = workspace.sql("PROMOTE MODEL m IF NO WORSE ON 'test.csv' BY interval_score");
    assert_close(&column(&gate, "value"), &[number(&workspace.tested(), "interval_score")], 1e-9);
}

#[test]
fn a_target_that_is_mostly_zero_keeps_its_mean_even_under_a_logarithm() {
    let workspace = Workspace::with_table("a,b,y", 800, |_, draws| {
        let [a, b] = [draws.uniform(), draws.uniform()];
        joined([a, b, f64::from(draws.uniform() < 0.05 + 0.4 * a) * (b + draws.normal()).exp()])
    });
    for (options, transform) in [("", "none"), ("--transform log", "log")] {
        workspace.fit(options);
        assert_eq!(workspace.info()["transform"], transform);
        let means = &workspace.sql(
            "SELECT avg(predicted_y) / (SELECT avg(y) FROM 'train.csv') AS ratio FROM predict(m, 'test.csv')",
        )[0];
        assert_within(means, "ratio", 0.8..1.2);
    }
}

/// One row in ten has a claim of up to 20. Rows near those that had one in training are no likelier to.
#[test]
fn claims_that_strike_any_row_give_every_row_the_same_upper_end() {
    let workspace = Workspace::with_table("a,b,y", 2000, |_, draws| {
        let [a, b] = [draws.uniform(), draws.uniform()];
        let claim = if draws.uniform() < 0.1 { 20.0 * draws.uniform() } else { 0.0 };
        joined([a, b, 20.0 * (6.0 * a).sin() * (6.0 * b).cos() + claim])
    });
    workspace.fit("");
    let reaches = "SELECT predicted_y_upper - predicted_y AS reach FROM predict(m, 'test.csv')";
    let uneven = &workspace.sql(&format!("SELECT stddev(reach) / avg(reach) AS uneven FROM ({reaches})"))[0];
    assert_within(uneven, "uneven", 0.0..0.1);
    assert_within(&workspace.tested(), "coverage", 0.92..0.98);
}

#[test]
fn replicates_get_their_own_deviations() {
    let workspace = Workspace::with_table("a,b,y", 200, |row, draws| {
        let (a, b) = ((row % 2) as f64, (row % 5) as f64);
        joined([a, b, 2.0 * a + b + (0.1 + 0.475 * b) * draws.normal()])
    });
    workspace.fit("");
    let stds =
        workspace.sql("SELECT avg(predicted_y_std) AS std FROM predict(m, 'test.csv') GROUP BY b ORDER BY b");
    assert_within(&stds[0], "std", 0.05..0.3);
    assert_within(&stds[4], "std", 1.5..2.8);
}

#[test]
fn meaningless_categories_flatter_no_held_out_row() {
    let workspace = Workspace::with_table("a,k,l,m,y", 1500, |_, draws| {
        let (a, [k, l, m]) = (draws.uniform(), [0; 3].map(|_| draws.below(200)));
        format!("{a},v{k},v{l},v{m},{}", 6.0 * a + 2.0 * draws.normal())
    });
    workspace.fit("");
    let tested = workspace.tested();
    [&workspace.info(), &tested].into_iter().for_each(|metrics| assert_within(metrics, "rmse", 1.88..2.1));
    assert_within(&tested, "coverage", 0.93..0.97);
}

#[test]
fn tiny_tables_cover_nine_rows_in_ten_on_average() {
    let line = |_, draws: &mut Draws| {
        let [a, b] = [draws.normal(), draws.normal()];
        joined([a, b, 2.0 * a + (2.0 * b).sin() + 0.5 * draws.normal()])
    };
    let workspace = Workspace::with_table("a,b,y", 0, line);
    for rows in [6, 10, 30] {
        let mut script = "CREATE TABLE fresh AS SELECT * FROM 'test.csv' LIMIT 300;".to_string();
        for draw in 0..12 {
            workspace.write(&format!("{draw}.csv"), table("a,b,y", 100 * draw..100 * draw + rows, line));
            script += &format!(
                "CREATE OR REPLACE MODEL m OPTIONS (target = 'y') AS FROM '{draw}.csv'; FROM evaluate(m, fresh);"
            );
        }
        let coverages = column(&workspace.sql(&script), "coverage");
        assert!(coverages.iter().sum::<f64>() / 12.0 >= 0.9, "{rows} rows: {coverages:?}");
    }
}

#[test]
fn a_missing_feature_widens_the_interval_by_what_it_explains() {
    for missing_in_training in [0, 5, 150] {
        let workspace = Workspace::with_table("a,b,y", 900, |row, draws| {
            let [a, b, y] = two_effects(draws);
            let is_missing = row < missing_in_training || row >= FRESH && row % 2 == 0;
            format!("{},{b},{y}", if is_missing { String::new() } else { a.to_string() })
        });
        workspace.fit("");
        let by_presence = workspace.sql(
            "SELECT avg(predicted_y_upper - predicted_y_lower) AS width, avg(CAST(y BETWEEN predicted_y_lower AND predicted_y_upper AS INT)) AS coverage
             FROM predict(m, 'test.csv') GROUP BY a IS NULL ORDER BY a IS NULL",
        );
        assert_within(&by_presence[0], "width", 1.0..1.6);
        assert_within(&by_presence[1], "width", 4.2..7.0);
        assert_within(&by_presence[1], "coverage", 0.92..1.01);
    }
}

/// Twenty visits of each patient, whose own level is a normal number.
fn patients(rows: usize) -> Workspace {
    Workspace::with_table("patient,age,dose,y", rows, |row, draws| {
        let (patient, dose) = (row / 20, draws.uniform());
        let age = 50.0 + 10.0 * effect(patient + 7_000_000);
        format!("p{patient},{age},{dose},{}", 0.1 * age + 3.0 * dose + effect(patient) + 0.3 * draws.normal())
    })
}

#[test]
fn new_patients_are_covered_and_a_group_makes_the_stored_metrics_theirs() {
    let workspace = patients(1600);
    workspace.fit("");
    assert_within(&workspace.info(), "rmse", 0.25..0.4);
    assert_within(&workspace.tested(), "coverage", 0.92..1.0);
    assert!(workspace.warnings("evaluate test.csv --model m").contains("train with `group`"));

    workspace.fit("--group patient");
    let (info, tested) = (workspace.info(), workspace.tested());
    assert!(info["group"] == "patient" && info["features"] == 2, "{info}");
    assert_within(&info, "rmse", 0.8 * number(&tested, "rmse")..1.25 * number(&tested, "rmse"));
    assert_within(&tested, "coverage", 0.92..1.0);
    assert_eq!(workspace.warnings("evaluate test.csv --model m"), "");
}

#[test]
fn groups_are_held_out_of_a_large_table_too() {
    let workspace = patients(9000);
    workspace.fit("--group patient --expert-rows 200");
    assert_within(&workspace.info(), "rmse", 0.85..1.5);
}

#[test]
fn a_group_that_cannot_work_is_refused() {
    let workspace = patients(20);
    workspace.write("theta.json", hyperparameters("se"));
    for (options, message) in [
        ("--group patient", "has one value"),
        ("--group doctor", "no column `doctor` (the group)"),
        ("--group y", "cannot also be the target"),
        ("--group patient --method rbcm", "holds no rows out"),
        ("--group patient --hyperparameters theta.json", "not both"),
    ] {
        workspace.dgp(&format!("train train.csv --target y --model m {options}")).fails(2, message);
    }
}

#[test]
fn rows_that_lie_farther_out_than_the_held_out_ones_get_a_warning() {
    let workspace = Workspace::with_table("east,north,depth,y", 1200, |row, draws| {
        let ([east, north], depth) = ([0, 1].map(|axis| effect(2 * (row / 40) + axis)), (row % 40) as f64);
        joined([
            east,
            north,
            depth,
            (3.0 * east).sin() * (3.0 * north + 0.1 * depth).cos() + 0.1 * draws.normal(),
        ])
    });
    workspace.fit("");
    assert!(workspace.warnings("predict test.csv --model m").contains("lie farther from the training rows"));
    assert_eq!(workspace.warnings("predict train.csv --model m"), "");
    workspace.write("one.csv", "east,north,depth\n1.9,-1.9,20\n");
    assert!(workspace.warnings("predict one.csv --model m").contains("lie farther from the training rows"));
}
