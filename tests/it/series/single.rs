//! One series: its forecasts, its history, its other columns, and its report.

use chrono::Datelike;

use super::*;

#[test]
fn a_trend_and_a_season_go_on_and_the_components_add_up() {
    let workspace = Workspace::with_sales(200);
    assert_eq!(workspace.learn(""), "");
    let rows = workspace.rows("forecast --model m --horizon 28 --components");
    let names: Vec<_> = rows[0].as_object().unwrap().keys().cloned().collect();
    assert_eq!(
        names.join(" "),
        "t predicted_y predicted_y_std predicted_y_lower predicted_y_upper trend season_week inputs"
    );
    assert_eq!(texts(&rows, "t"), Vec::from_iter((200..228).map(|row| day(row).to_string())));
    let [means, stds, trend, season] =
        ["predicted_y", "predicted_y_std", "trend", "season_week"].map(|name| column(&rows, name));
    assert!(largest_miss(&means, |row| sales(200 + row)) < 1.0, "{means:?}");
    assert!(largest_miss(&means, |row| trend[row] + season[row]) < 1e-9);
    assert!(
        largest_miss(&season[..7], |row| weekly(200 + row) - weekly(200) + season[0]) < 0.6,
        "{season:?}"
    );
    assert!((0.4..0.7).contains(&stds[0]) && (7..28).all(|row| stds[row] > stds[row - 7]), "{stds:?}");

    assert_same_predictions(&workspace.predict("test.csv"), &rows, 0.0);
    let latent = workspace.rows("forecast --model m --horizon 1 --latent");
    assert!(number(&latent[0], "predicted_y_std") < 0.6 * stds[0], "{latent:?}");
    assert_eq!(workspace.warnings("evaluate test.csv --model m"), "");
    assert!(workspace.warnings("forecast --model m --horizon 400").contains("were not measured there"));
}

/// Rows held out at random would put a random walk's error near 0.7.
#[test]
fn stored_metrics_are_those_of_forecasts() {
    let (workspace, mut draws, mut level) = (Workspace::new(), Draws::new(3), 0.0);
    let rows = (0..900).map(|row| {
        level += draws.normal();
        format!("{},{level}\n", day(row))
    });
    workspace.write("train.csv", format!("t,y\n{}", String::from_iter(rows)));
    workspace.learn("--horizon 24 --seasons none");
    let stored = workspace.sql("FROM evaluate(m)").remove(0);
    assert_within(&stored, "rmse", 2.3..5.0);
    assert_within(&stored, "last_season_rmse", 2.3..5.0);
    let by_lead = column(&workspace.sql("FROM backtest_info(m)"), "rmse");
    assert!(by_lead.len() == 12 && by_lead[0] < 1.5 && by_lead[11] > 2.0 * by_lead[0], "{by_lead:?}");
    let stds = column(&workspace.forecast(24), "predicted_y_std");
    assert!(stds.is_sorted() && (0.8..1.3).contains(&stds[0]) && (3.3..7.0).contains(&stds[23]), "{stds:?}");
}

#[test]
fn a_row_of_the_history_is_judged_without_itself() {
    let workspace = Workspace::new();
    let odd = |row: usize| if row == 700 { 6.0 } else { 0.0 };
    let line =
        |row, draws: &mut Draws| format!("{},{}", day(row), sales(row) + odd(row) + 0.5 * draws.normal());
    workspace.write("train.csv", table("t,y", 0..1100, line));
    workspace.learn("--seasons week --transform none");
    let rows = workspace.sql("FROM anomalies(m, 'train.csv', level => 0.999999, p_value => true)");
    let flagged = Vec::from_iter((0..rows.len()).filter(|&row| rows[row]["is_anomaly"] == true));
    assert_eq!(flagged, [700]);
    assert!(largest_miss(&column(&rows, "predicted_y"), sales) < 0.7 && number(&rows[700], "p_value") < 1e-6);
    assert_within(&workspace.rows("evaluate train.csv --model m")[0], "coverage", 0.93..0.98);
    assert!(
        workspace
            .warnings("evaluate train.csv --model m")
            .contains("1100 of 1100 rows lie inside the history")
    );
}

#[test]
fn other_columns_are_inputs_whose_future_values_predict_takes() {
    let workspace = Workspace::new();
    let line = |row: usize, draws: &mut Draws| {
        let (warmth, is_fair) = (30.0 * draws.uniform(), draws.below(8) == 0);
        let y = sales(row)
            + 0.05 * (warmth - 15.0).powi(2)
            + if is_fair { 10.0 } else { 0.0 }
            + 0.5 * draws.normal();
        format!("{},{warmth},{},{y}", day(row), if is_fair { "fair" } else { "usual" })
    };
    workspace.write("train.csv", table("t,warmth,kind,y", 0..250, line));
    workspace.write("test.csv", table("t,warmth,kind,y", 250..278, line));
    workspace.learn("");
    assert_within(&workspace.rows("evaluate test.csv --model m")[0], "rmse", 0.3..1.0);
    workspace
        .dgp("forecast --model m")
        .fails(2, "needs the future values of `kind`, `warmth`, so give `predict`");

    workspace.write(
        "plan.csv",
        format!("t,warmth,kind\n{0},15,usual\n{0},15,fair\n{0},,usual\n{0},15,gala\n", day(250)),
    );
    let rows = workspace.rows("predict plan.csv --model m --components");
    let [inputs, stds] = ["inputs", "predicted_y_std"].map(|name| column(&rows, name));
    assert!((inputs[1] - inputs[0] - 10.0).abs() < 1.0 && stds[2].min(stds[3]) > 3.0 * stds[0], "{rows:?}");
    let warnings = workspace.warnings("predict plan.csv --model m");
    assert!(warnings.contains("`gala`") && warnings.contains("a missing value"), "{warnings}");
}

#[test]
fn unsorted_rows_gaps_nulls_and_wild_targets_spoil_nothing() {
    let workspace = Workspace::new();
    let line = |row: usize, draws: &mut Draws| match (row * 37) % 200 {
        60..75 => ",1".to_string(),
        at if at % 11 == 3 => format!("{},", day(at)),
        at @ (20 | 150 | 198) => format!("{},-9999", day(at)),
        at => format!("{},{}", day(at), sales(at) + 0.5 * draws.normal()),
    };
    workspace.write("train.csv", table("t,y", 0..200, line));
    let warnings = workspace.learn("");
    for expected in ["whose target `y` is NULL", "skipped 15 of", "left out 3 rows", "-9999"] {
        assert!(warnings.contains(expected), "{warnings}");
    }
    let means = column(&workspace.forecast(14), "predicted_y");
    assert!(largest_miss(&means, |row| sales(200 + row)) < 1.0, "{means:?}");
}

#[test]
fn a_new_level_is_believed_and_one_spike_is_not() {
    for (jumped, rise) in [(150..200, 15.0), (199..200, 0.0)] {
        let workspace = Workspace::new();
        let line = |row, draws: &mut Draws| {
            format!("{},{}", day(row), 50.0 + 15.0 * f64::from(jumped.contains(&row)) + draws.normal())
        };
        workspace.write("train.csv", table("t,y", 0..200, line));
        workspace.learn("");
        let rows = workspace.forecast(7);
        assert!(largest_miss(&column(&rows, "predicted_y"), |_| 50.0 + rise) < 2.0, "{rows:?}");
        assert_within(&rows[0], "predicted_y_upper", 50.0 + rise..70.0 + rise);
    }
}

#[test]
fn repeated_times_are_replicates_with_a_warning() {
    let workspace = Workspace::new();
    workspace.write(
        "train.csv",
        table("t,y", 0..500, |row, draws| {
            format!("{},{}", day(row / 5), sales(row / 5) + 3.0 * draws.normal())
        }),
    );
    assert!(workspace.learn("").contains("400 of 500 rows repeat the `t` of another row"));
    let rows = workspace.forecast(7);
    assert!(Workspace::with_sales(70).learn("--step month").contains("67 of 70 rows repeat"));
    assert_within(&rows[0], "predicted_y_std", 2.6..3.8);
    assert!(largest_miss(&column(&rows, "predicted_y"), |row| sales(100 + row)) < 2.0, "{rows:?}");
}

#[test]
fn error_bars_follow_the_season() {
    let workspace = Workspace::new();
    let line = |row: usize, draws: &mut Draws| {
        format!("{},{}", day(row), if row % 7 == 5 { 4.0 } else { 1.0 } * draws.normal())
    };
    workspace.write("train.csv", table("t,y", 0..490, line));
    workspace.learn("");
    let stds = column(&workspace.forecast(7), "predicted_y_std");
    assert!((2.8..5.5).contains(&stds[5]) && (0.7..1.5).contains(&stds[2]), "{stds:?}");
}

#[test]
fn dates_that_surprise_each_year_are_forecast() {
    let workspace = Workspace::new();
    let usual = |row: usize| match (day(row).month(), day(row).day()) {
        (11, 11) => 200.0,
        (12, 25) => 0.0,
        _ => 100.0,
    };
    let line =
        |row, draws: &mut Draws| format!("{},{}", day(row), usual(row) * (1.0 + 0.01 * draws.normal()));
    workspace.write("train.csv", table("t,y", 0..1400, line));
    assert_eq!(workspace.learn(""), "");
    let means = column(&workspace.forecast(56), "predicted_y");
    assert!(largest_miss(&means, |row| usual(1400 + row)) < 10.0, "{means:?}");
}

#[test]
fn a_lone_time_forecasts_by_itself_and_other_models_warn_of_later_rows() {
    let workspace = Workspace::with_sales(100);
    workspace.train("train.csv", "");
    assert_eq!((texts(&[workspace.info()], "time"), workspace.forecast(3).len()), (vec!["t".into()], 3));

    workspace.train("train.csv", "--method local --warm-start");
    let warning = workspace.warnings("predict test.csv --model m --strict");
    assert!(
        warning.contains("28 of 28 rows past the training times") && warning.contains("(--time)"),
        "{warning}"
    );
    assert!(!workspace.warnings("predict train.csv --model m").contains("past the training times"));
    workspace.dgp("forecast --model m").fails(2, "train it with `time`");

    workspace.write("once.csv", "t,y\n2020-01-01,1\n2020-01-01,2\n");
    workspace.train("once.csv", "");
    assert_eq!(workspace.info()["method"], "local");
}

#[test]
fn the_shortest_and_the_plainest_series_get_finite_forecasts() {
    let cases: [(&[f64], f64); 5] = [
        (&[3.0, 5.0], 5.0),
        (&[7.0; 30], 7.0),
        (&[0.0; 30], 0.0),
        (&Vec::from_iter((0..40).map(|row| 1e12 + f64::from(row))), 1e12 + 40.0),
        (&Vec::from_iter((0..40).map(|row| -1e-30 * f64::from(row))), -4e-29),
    ];
    for (targets, next) in cases {
        let workspace = Workspace::new();
        workspace
            .write("train.csv", table("t,y", 0..targets.len(), |row, _| format!("{row},{:e}", targets[row])));
        workspace.learn("");
        let row = &workspace.forecast(1)[0];
        let step = (targets[1] - targets[0]).abs();
        assert!(
            (number(row, "predicted_y") - next).abs() <= 0.5 * step && number(row, "predicted_y_std") > 0.0,
            "{row}"
        );
        workspace.dgp("models report m -o report.html").succeeds();
    }
}

#[test]
fn the_report_draws_the_forecast_the_components_and_the_backtests() {
    let workspace = Workspace::new();
    let line = |row: usize, draws: &mut Draws| {
        format!("{},<b>{},{}", day(row / 2), row % 2, sales(row / 2) + draws.normal())
    };
    workspace.write("train.csv", table("t,shop,y", 0..200, line));
    workspace.write("test.csv", table("t,shop,y", 200..220, line));
    workspace.learn("--series shop");
    for (data, expected) in
        [("", "than repeating the last season"), ("--data test.csv", "Predicted against actual")]
    {
        workspace.dgp(&format!("models report m -o report.html {data}")).succeeds();
        let page = std::fs::read_to_string(workspace.path("report.html")).unwrap();
        for title in ["History and forecast</h3>", "Backtests</h3>", "season_week</code>", "trend</code>"] {
            assert_eq!(page.matches(title).count(), 2, "{title}");
        }
        assert!(
            page.contains(expected)
                && page.contains("&lt;b&gt;1")
                && !page.contains("<b>1<")
                && !page.contains("NaN")
        );
    }
}
