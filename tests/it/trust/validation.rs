//! `cross_validate` and `dgp validate`.

use super::*;

fn names(row: &Value) -> Vec<&str> {
    row.as_object().unwrap().keys().map(String::as_str).collect()
}

#[test]
fn random_folds_are_even_store_nothing_and_tell_the_error_on_new_rows() {
    let workspace = with_homes(301);
    let options = format!("--target y --features area,year,district {QUICK}");
    let folds = workspace.rows(&format!("validate train.csv --folds 3 {options}"));
    assert!(!workspace.path("models").exists());
    assert_eq!(
        (column(&folds, "fold"), column(&folds, "rows")),
        (vec![1.0, 2.0, 3.0], vec![101.0, 100.0, 100.0])
    );
    workspace.dgp(&format!("train train.csv --model m {options}")).succeeds();
    let fresh = &workspace.rows("evaluate test.csv --model m")[0];
    assert_eq!(names(&folds[0]), [&["fold"][..], &names(fresh), &["baseline_rmse", "baseline_mae"]].concat());
    let ratio = mean(&column(&folds, "rmse")) / number(fresh, "rmse");
    assert!((0.9..1.3).contains(&ratio), "{ratio}");
    let spread = workspace.sql("SELECT stddev(y) AS spread FROM 'train.csv'");
    assert_close(&[mean(&column(&folds, "baseline_rmse"))], &column(&spread, "spread"), 0.02);
    assert_ne!(workspace.rows(&format!("validate train.csv --folds 3 {options} --seed 1")), folds);
}

#[test]
fn a_fold_by_group_is_a_model_without_that_group_for_every_task() {
    let workspace = with_homes(240);
    let in_group = "(FROM 'train.csv' WHERE district = 'd0')";
    let others = "(FROM 'train.csv' WHERE district <> 'd0')";
    for (options, trivial, metric) in [
        ("target = 'y'", "sqrt(avg(power(y - (SELECT avg(y) FROM others), 2)))", "baseline_rmse"),
        (
            "target = 'sold'",
            "-avg(ln(abs((sold = 'no')::int - (SELECT avg((sold = 'yes')::int) FROM others))))",
            "baseline_log_loss",
        ),
        (
            "target = 'visits', exposure = 'days'",
            "avg(abs(visits - days * (SELECT 1.0 * sum(visits) / sum(days) FROM others)))",
            "baseline_mae",
        ),
    ] {
        let options = format!(
            "{options}, features = ['area', 'year'], group = 'district', kernel = 'se', max_iterations = 3"
        );
        let rows = workspace.sql(&format!(
            "CREATE OR REPLACE MODEL m OPTIONS ({options}) AS SELECT * FROM {others};
             FROM evaluate(m, {in_group});
             WITH others AS {others} SELECT {trivial} AS {metric} FROM {in_group};
             FROM cross_validate('train.csv', folds => 3, {})",
            options.replace(" = ", " => ")
        ));
        let fold = rows[2..].iter().find(|fold| fold["rows"] == rows[0]["rows"]).unwrap();
        for (expected, name) in names(&rows[0])
            .into_iter()
            .filter(|name| !rows[0][name].is_null())
            .map(|name| (&rows[0], name))
            .chain([(&rows[1], metric)])
        {
            assert_close(&[number(fold, name)], &[number(expected, name)], 1e-6);
        }
    }
}

#[test]
fn rolling_origins_are_models_of_the_past_beside_the_last_season() {
    let workspace = with_sales();
    let folds =
        workspace.rows("validate train.csv --target y --time day --series shop --folds 2 --horizon 7");
    assert_eq!([&folds[0]["origin"], &folds[1]["origin"]], ["2025-03-27", "2025-04-03"]);
    assert_eq!(column(&folds, "rows"), [14.0, 14.0]);
    let expected = workspace.sql(
        "CREATE MODEL m OPTIONS (target = 'y', time = 'day', series = 'shop', horizon = 7) AS SELECT * FROM 'train.csv' WHERE day <= '2025-04-03';
         FROM evaluate(m, (FROM 'train.csv' WHERE day > '2025-04-03'));
         CREATE VIEW misses AS SELECT shop, day, abs(y - lag(y, 7) OVER (PARTITION BY shop ORDER BY day)) AS miss FROM 'train.csv';
         SELECT avg(miss) AS baseline_mae, avg(miss / scale) AS baseline_mase
         FROM misses JOIN (SELECT shop, avg(miss) AS scale FROM misses WHERE day <= '2025-04-03' GROUP BY shop) scales USING (shop)
         WHERE day > '2025-04-03'",
    );
    for (row, name) in [(0, "rmse"), (0, "nlpd"), (1, "baseline_mae"), (1, "baseline_mase")] {
        assert_close(&[number(&folds[1], name)], &[number(&expected[row], name)], 1e-9);
    }
    assert!(number(&folds[1], "mase") < 0.5 * number(&folds[1], "baseline_mase"));
    workspace
        .dgp("validate train.csv --target y --time day --series shop --horizon 30")
        .fails(2, "too few for 5 folds of 30");
    workspace.save(
        "weekdays.csv",
        "SELECT day, y FROM 'train.csv' WHERE shop = 's0' AND extract(dow FROM day) BETWEEN 1 AND 5",
    );
    assert_eq!(
        column(&workspace.rows("validate weekdays.csv --target y --folds 3 --horizon 7"), "rows"),
        [7.0; 3]
    );
}

#[test]
fn copies_share_a_fold_but_rows_that_are_equal_by_chance_do_not() {
    let workspace = with_homes(100);
    workspace.save("twice.csv", "SELECT noise, y FROM 'train.csv', generate_series(1, 3)");
    let command = format!("validate twice.csv --target y --folds 3 {QUICK}");
    let ended = workspace.dgp(&format!("{command} --format json")).wait();
    assert_eq!(ended.stderr.matches("repeat another row").count(), 1, "{}", ended.stderr);
    let folds = json_lines(&ended.stdout);
    assert!(
        column(&folds, "r2").iter().all(|r2| *r2 < 0.1)
            && column(&folds, "rows").iter().all(|rows| rows % 3.0 == 0.0)
    );

    workspace.save("few.csv", "SELECT area > 0.5 AS large, sold FROM 'train.csv'");
    let folds = workspace.rows(&format!("validate few.csv --target sold --folds 3 {QUICK}"));
    assert!(column(&folds, "accuracy").iter().all(|accuracy| *accuracy > 0.75), "{folds:?}");
}

#[test]
fn it_is_a_table_like_any_other_and_is_not_run_to_be_explained() {
    let workspace = with_homes(40);
    let call =
        "cross_validate((SELECT area, y FROM 'train.csv'), target => y, folds => 2, method => 'exact')";
    let rows = workspace.sql(&format!(
        "CREATE VIEW folds AS FROM {call}; COPY (FROM folds) TO 'folds.csv';
         SELECT sum(rows) AS rows, (SELECT sum(v.rmse) FROM {call} v) - sum(rmse) AS gap FROM 'folds.csv';
         ASSERT (SELECT max(cross_validate.rmse / baseline_rmse) FROM {call}) < 1"
    ));
    assert_eq!(rows[0]["rows"], 40);
    assert_within(&rows[0], "gap", -1e-9..1e-9);
    let prepared = workspace.sql(
        "PREPARE p(DOUBLE) AS SELECT sum(rows) AS rows
         FROM cross_validate((SELECT area, y FROM 'train.csv' WHERE area < $1), target => y, method => sod);
         EXECUTE p(0.5); EXECUTE p(2); DEALLOCATE p",
    );
    assert!(number(&prepared[0], "rows") < 30.0 && prepared[1]["rows"] == 40);
    let explained = workspace.start(&["sql", "-c", &format!("EXPLAIN SELECT * FROM {call}")]).wait();
    assert_eq!((explained.code, explained.stderr.as_str()), (Some(0), ""));
}

#[test]
fn mistakes_are_named() {
    let workspace = with_homes(40);
    for (arguments, message) in [
        ("'train.csv'", "name the column to predict"),
        ("m, 'train.csv', target => y", "expected cross_validate(table, target"),
        ("'train.csv', target => y, folds => 1", "from 2 to 1000"),
        ("'train.csv', target => y, fold => 3", "did you mean `folds`"),
        ("'train.csv', target => y, folds => 41", "only 40 rows"),
        ("'train.csv', target => y, group => district", "only 3 groups"),
        ("'train.csv', target => y, warm_start => true", "stores no model"),
        ("'train.csv', target => price", "no column `price`"),
        ("'train.csv', target => area, task => 'count'", "in fold 1"),
    ] {
        workspace.start(&["sql", "-c", &format!("FROM cross_validate({arguments})")]).fails(2, message);
    }
}
