//! What training chooses, and what overrides or keeps it.

use super::*;

/// Prices that multiply, with a noise of a tenth.
fn prices(rows: usize) -> Workspace {
    Workspace::with_table("area,age,district,y", rows, |_, draws| {
        let (area, age, district) = (draws.normal().exp(), draws.uniform(), draws.below(40));
        let log = 12.0 + 0.5 * area.ln() - age + 0.4 * effect(district) + 0.1 * draws.normal();
        format!("{area},{age},d{district},{}", log.exp())
    })
}

fn relative_error(workspace: &Workspace) -> f64 {
    number(&workspace.sql("SELECT stddev(ln(y / predicted_y)) AS e FROM predict(m, 'test.csv')")[0], "e")
}

#[test]
fn prices_get_a_logarithm_and_a_global_part_which_a_warm_start_keeps() {
    let workspace = prices(700);
    assert_eq!(workspace.fit(""), "");
    let cold = workspace.info();
    assert!(cold["transform"] == "log" && cold["global_part"] != "none", "{cold}");
    assert!(relative_error(&workspace) < 0.112);
    let features = workspace.sql("SELECT * FROM feature_info(m)");
    assert_eq!([&features[0]["feature"], &features[2]["global_terms"]], ["area", "age"]);
    workspace.dgp("models report m --output report.html").succeeds();
    assert!(std::fs::read_to_string(workspace.path("report.html")).unwrap().contains("logarithm"));

    // Left to choose, these rows would have no transform.
    workspace.save("train.csv", "SELECT * EXCLUDE (y), ln(y) AS y FROM 'test.csv'");
    workspace.fit("--warm-start");
    let warm = workspace.info();
    for name in ["transform", "global_part", "warped", "kernel"] {
        assert_eq!(warm[name], cold[name]);
    }
    workspace.save("train.csv", "SELECT * EXCLUDE (y), ln(y) - 12 AS y FROM 'test.csv'");
    assert!(workspace.fit("--warm-start").contains("the transform `log` is not kept"));
}

#[test]
fn the_option_overrides_the_transform_for_every_method() {
    let workspace = prices(400);
    let errors = ["none", "log"].map(|transform| {
        workspace.fit(&format!("--method exact --transform {transform}"));
        let info = workspace.info();
        assert_eq!([&info["transform"], &info["global_part"]], [transform, "none"]);
        number(&workspace.tested(), "interval_score")
    });
    assert!(errors[1] < 0.8 * errors[0], "{errors:?}");
    workspace.fit("--transform sqrt");
    assert_eq!(workspace.info()["transform"], "sqrt");
    workspace
        .dgp("train train.csv --target y --model m --transform cube")
        .fails(2, "auto, none, sqrt or log");
    workspace.write("train.csv", "x,y\n1,2\n2,-3\n");
    workspace.dgp("train train.csv --target y --model m --transform log").fails(2, "`y` goes down to -3");
}

#[test]
fn given_hyperparameters_keep_the_model_plain_even_if_they_are_an_adapted_ones() {
    let workspace = prices(300);
    workspace.fit("");
    workspace.write("theta.json", workspace.info().to_string());
    assert!(workspace.fit("--hyperparameters theta.json").contains("use --warm-start"));
    let info = workspace.info();
    assert!(
        info["transform"] == "none" && info["global_part"] == "none" && info["warped"] == false,
        "{info}"
    );
}

#[test]
fn the_gap_between_two_times_and_the_weekday_are_inputs() {
    let workspace = Workspace::with_table("start,end,y", 600, |_, draws| {
        let (start, minutes) = (1_700_000_000 + draws.below(200 * 86_400) as i64, draws.below(60) as i64);
        let [start, end] =
            [start, start + 60 * minutes].map(|time| chrono::DateTime::from_timestamp(time, 0).unwrap());
        let sunday = if chrono::Datelike::weekday(&start) == chrono::Weekday::Sun { 5.0 } else { 0.0 };
        format!(
            "{},{},{}",
            start.naive_utc(),
            end.naive_utc(),
            0.5 * minutes as f64 + sunday + draws.normal()
        )
    });
    workspace.fit("");
    assert_within(&workspace.tested(), "rmse", 0.9..1.15);
}

#[test]
fn features_that_span_powers_of_ten_are_seen_on_their_own_scale() {
    let workspace = Workspace::with_table("a,b,y", 900, |_, draws| {
        let [a, b] = [draws.uniform(), draws.uniform()].map(|share| 10.0 * share);
        joined([a.exp(), b.exp(), (0.6 * a).sin() * (0.4 * b).cos() + 0.1 * draws.normal()])
    });
    workspace.fit("");
    assert_eq!(workspace.info()["warped"], true);
    assert_within(&workspace.tested(), "rmse", 0.09..0.125);
}

/// The noise is 1. The first table suits a lasso, and the second a ridge.
/// Neither coordinate says anything by itself, and from afar the districts look like noise.
#[test]
fn fine_detail_on_a_map_is_found_among_other_features() {
    let workspace = Workspace::with_table("east,north,a,b,c,d,e,y", 2000, |_, draws| {
        let [east, north] = [draws.uniform(), draws.uniform()];
        let others: [f64; 5] = std::array::from_fn(|_| draws.normal());
        let district = 1.5 * (50.0 * east).sin() * (50.0 * north).sin();
        let y = others.iter().map(|x| x.sin()).sum::<f64>() + district + 0.2 * draws.normal();
        joined([east, north].into_iter().chain(others).chain([y]))
    });
    workspace.fit("");
    // Without the districts it is 0.78.
    assert_within(&workspace.tested(), "rmse", 0.2..0.5);
}

#[test]
fn wide_tables_do_as_well_as_a_linear_model_and_know_their_error() {
    for (rows, features, is_sparse, most) in [(200, 100, true, 1.2), (60, 120, false, 1.5)] {
        let header: String = (0..features).map(|feature| format!("x{feature},")).collect();
        let workspace = Workspace::with_table(&(header + "y"), rows, |_, draws| {
            let causes: Vec<f64> = (0..5).map(|_| draws.normal()).collect();
            let feature = |at: usize| match is_sparse {
                true => causes.get(at).copied().unwrap_or_else(|| draws.normal()),
                false => causes[at % 5] + draws.normal(),
            };
            let x: Vec<f64> = (0..features).map(feature).collect();
            joined(x.into_iter().chain([1.5 * causes.iter().sum::<f64>() + draws.normal()]))
        });
        workspace.fit("");
        let tested = workspace.tested();
        assert_within(&tested, "rmse", 0.9..most);
        assert_within(&tested, "coverage", 0.92..1.0);
        assert!(number(&workspace.info(), "rmse") > 0.85 * number(&tested, "rmse"));
    }
}

#[test]
fn the_seed_hardly_matters_to_a_small_table() {
    let workspace = prices(1300);
    let errors = [1, 2].map(|seed| {
        workspace.fit(&format!("--seed {seed} --expert-rows 400"));
        relative_error(&workspace)
    });
    assert!(errors[0] != errors[1] && (errors[0] / errors[1] - 1.0).abs() < 0.01, "{errors:?}");
}

#[test]
fn training_warns_of_a_useless_model_and_of_a_column_that_gives_the_target_away() {
    let noise = Workspace::with_table("a,b,y", 300, |_, draws| joined([0; 3].map(|_| draws.normal())));
    assert!(noise.fit("").contains("no better than predicting the mean of `y`"));
    noise.save("train.csv", "SELECT *, row_number() OVER (ORDER BY y) AS id FROM 'test.csv' LIMIT 300");
    assert!(noise.fit("").contains("column `id` by itself all but gives `y` away"));
}

#[test]
fn the_seed_has_no_part_in_a_small_tables_hyperparameters() {
    // The far value is in some samples of the rows and not in others.
    let workspace = Workspace::with_table("a,b,y", 4200, |row, draws| {
        let (a, b) = (draws.uniform(), if row == 0 { 40.0 } else { draws.below(3) as f64 });
        joined([a, b, (9.0 * a * b.min(3.0)).sin() + 0.1 * draws.normal()])
    });
    let searches = [1, 2, 3].map(|seed| {
        workspace.fit(&format!("--seed {seed} --kernel matern32"));
        column(&workspace.sql("SELECT * FROM training_info(m)"), "log_likelihood")
    });
    assert!(searches.iter().all(|search| *search == searches[0]), "{searches:?}");
}
