//! Steps, seasons and the times that come next.

use super::*;

/// Trains on the times that `time` makes of `value` from 0 to `last`, where `kept` holds.
fn trained(time: &str, last: usize, kept: &str, options: &str) -> Workspace {
    let workspace = Workspace::new();
    let rows = format!("SELECT {time} AS t, sin(value * value) AS y FROM generate_series(0, {last})");
    workspace.sql(&format!("CREATE MODEL m OPTIONS (target = 'y', time = 't', max_iterations = 0 {options}) AS SELECT * FROM ({rows}) WHERE {kept}"));
    workspace
}

#[test]
fn the_step_the_seasons_and_the_next_times_are_found() {
    let days = |start: &str, each: u32| {
        format!("CAST(CAST(DATE '{start}' AS INT) + CAST({each} * value AS INT) AS DATE)")
    };
    let months = |each: u32, day: u32| {
        format!("make_date(2000 + {each} * value / 12, 1 + {each} * value % 12, {day})")
    };
    let seconds =
        |start: &str, each: u32| format!("to_timestamp_seconds(to_unixtime('{start}') + {each} * value)");
    let in_paris = |time: String| format!("({time} AT TIME ZONE 'UTC') AT TIME ZONE 'Europe/Paris'");
    let on_paris_clock = |time: String| format!("{time} AT TIME ZONE 'Europe/Paris'");
    let weekday = "date_part('dow', t) BETWEEN 1 AND 5";
    let cases = [
        (months(1, 15), 29, "true", "", "1 month; year; 2002-07-15 2002-08-15"),
        (
            format!("{} - INTERVAL '1 day'", months(1, 1)),
            49,
            "true",
            "",
            "1 month; year; 2004-02-29 2004-03-31",
        ),
        (
            months(3, 1),
            11,
            "date_part('month', t) <> 4 OR y > 0",
            "",
            "1 quarter; year; 2003-01-01 2003-04-01",
        ),
        (months(12, 1), 3, "true", "", "1 year; ; 2004-01-01 2005-01-01"),
        (days("2020-01-06", 7), 119, "true", "", "1 week; year; 2022-04-25 2022-05-02"),
        (days("2020-01-06", 28), 9, "true", "", "4 weeks; ; 2020-10-12 2020-11-09"),
        (days("2020-01-06", 1), 59, weekday, "", "1 business day; week; 2020-03-06 2020-03-09"),
        (days("2020-01-06", 1), 59, "y > -0.5", "", "1 day; week; 2020-03-06 2020-03-07"),
        (
            days("2020-01-06", 1),
            4,
            "true",
            ", step = 'business day', seasons = 5",
            "1 business day; 5; 2020-01-13 2020-01-14",
        ),
        (
            days("2020-01-06", 1),
            59,
            "true",
            ", seasons = ['year', 10]",
            "1 day; year, 10; 2020-03-06 2020-03-07",
        ),
        (
            seconds("2020-01-06T00:00:00", 900),
            199,
            "true",
            "",
            "15 minutes; day; 2020-01-08T02:00:00 2020-01-08T02:15:00",
        ),
        (
            seconds("2020-01-06T00:00:00", 3600),
            24 * 33 - 8,
            &format!("{weekday} AND date_part('hour', t) BETWEEN 9 AND 17"),
            "",
            "1 hour; day, week; 2020-02-07T17:00:00 2020-02-10T09:00:00",
        ),
        (
            in_paris(seconds("2021-10-28T00:00:00", 3600)),
            71,
            "true",
            "",
            "1 hour; day; 2021-10-31T02:00:00+02:00 2021-10-31T02:00:00+01:00",
        ),
        (
            on_paris_clock(seconds("2021-03-10T00:00:00", 86_400)),
            17,
            "true",
            "",
            "1 day; week; 2021-03-28T00:00:00+01:00 2021-03-29T00:00:00+02:00",
        ),
        (
            format!("({}) AT TIME ZONE 'UTC'", on_paris_clock(seconds("2021-03-10T00:00:00", 86_400))),
            17,
            "true",
            ", time_zone = 'Europe/Paris'",
            "1 day; week; 2021-03-27T23:00:00Z 2021-03-28T22:00:00Z",
        ),
        (
            format!("CAST({} AS VARCHAR)", days("2020-01-06", 1)),
            9,
            "true",
            "",
            "1 day; ; 2020-01-16 2020-01-17",
        ),
        ("1990 + value".into(), 19, "true", "", "1; ; 2010 2011"),
        ("1990 + value / 4.0".into(), 19, "true", "", "0.25; year; 1995.0 1995.25"),
    ];
    let mut wrong = Vec::new();
    for (time, last, kept, options, expected) in cases {
        let rows = trained(&time, last, kept, options)
            .sql("SELECT step, seasons, t FROM model_info(m), forecast(m, horizon => 2) ORDER BY t");
        let [step, seasons, times] = ["step", "seasons", "t"].map(|name| texts(&rows, name));
        let found = format!("{}; {}; {}", step[0], seasons[0], times.join(" "));
        wrong.extend((found != expected).then(|| format!("{found} is not {expected}")));
    }
    assert_eq!(wrong, [""; 0]);
}

#[test]
fn a_daily_season_follows_the_wall_clock_through_a_change() {
    let workspace = Workspace::new();
    let table = |hours: &str| {
        let times = format!(
            "SELECT value, (to_timestamp_seconds(to_unixtime('2021-10-11T00:00:00') + 3600 * value) AT TIME ZONE 'UTC') AT TIME ZONE 'Europe/Paris' AS t FROM generate_series({hours})"
        );
        format!(
            "SELECT t, CASE WHEN date_part('hour', t) = 8 THEN 5 ELSE 1 END + 0.1 * sin(value * value) AS y FROM ({times})"
        )
    };
    workspace.save("train.parquet", &table("0, 490"));
    workspace.save("test.parquet", &table("491, 560"));
    assert_eq!(workspace.warnings("train train.parquet --target y --time t --model m"), "");
    assert_within(&workspace.rows("evaluate test.parquet --model m")[0], "rmse", 0.0..0.15);
}

#[test]
fn irregular_times_are_taken_where_they_lie() {
    let workspace = Workspace::new();
    let line = |row: usize, draws: &mut Draws| {
        let hours = row as f64 + 0.9 * draws.uniform();
        let time =
            chrono::DateTime::from_timestamp(1_600_000_000 + (3600.0 * hours) as i64, 0).unwrap().naive_utc();
        format!("{time},{}", 5.0 * (std::f64::consts::TAU * hours / 24.0).sin() + 0.1 * draws.normal())
    };
    workspace.write("train.csv", table("t,y", 0..200, line));
    workspace.write("test.csv", table("t,y", 200..240, line));
    assert_eq!(workspace.learn(""), "");
    // Rounding to the hour would leave 0.27.
    assert_within(&workspace.rows("evaluate test.csv --model m")[0], "rmse", 0.0..0.2);
}

#[test]
fn a_day_that_never_had_rows_gets_a_warning() {
    let workspace = Workspace::new();
    workspace.write(
        "train.csv",
        table("t,y", 0..50, |row, draws| format!("{},{}", day(row / 5 * 7 + row % 5), draws.normal())),
    );
    workspace.write("test.csv", format!("t\n{}\n{}\n", day(68), day(70)));
    workspace.learn("");
    assert!(
        workspace
            .warnings("predict test.csv --model m")
            .contains("1 of 2 rows have a `t` in a part of the week")
    );
}
