//! The metrics across versions.

use maud::{Markup, html};

use super::{cell, name};
use crate::Result;
use crate::features::Task;
use crate::report::accuracy::{Scores, USUAL_LEVEL};
use crate::report::axis::Axis;
use crate::report::chart::{BLUE, Chart, Mark, ORANGE, Point};
use crate::report::subject::Subject;
use crate::report::versions::Versions;
use crate::report::words::{count, number, percent};

/// A metric's title, its value, and how that is shown.
type Metric = (&'static str, fn(&Scores) -> Option<f64>, fn(f64) -> String);

fn metrics_of(task: Task) -> Vec<Metric> {
    let of_numbers: [Metric; 5] = [
        ("MAE", |it| it.mae, number),
        ("RMSE", |it| it.rmse, number),
        ("R²", |it| it.r2, number),
        ("NLPD", |it| it.nlpd, number),
        ("Coverage", |it| it.coverage, percent),
    ];
    let deviance: Metric = ("Deviance", |it| it.poisson_deviance, number);
    match task {
        Task::Regression => of_numbers.into(),
        Task::Count => [deviance].into_iter().chain(of_numbers).collect(),
        Task::Classification => vec![
            ("Accuracy", |it| it.accuracy, percent),
            ("Log loss", |it| it.log_loss, number),
            ("ROC AUC", |it| it.roc_auc, number),
            ("Brier score", |it| it.brier_score, number),
        ],
    }
}

pub(super) fn section(subject: &Subject, versions: &Versions) -> Result<Markup> {
    let (listed, target) = (&versions.listed, &subject.target().name);
    // Errors in another target's units do not belong on the same axis.
    let trend = |metric: fn(&Scores) -> Option<f64>| -> Vec<Point> {
        let alike = listed.iter().filter(|row| row.target == *target);
        alike.filter_map(|row| Some((row.version as f64, metric(&row.scores)?))).collect()
    };
    let task = subject.observation().task();
    let (title, errors) = match task {
        Task::Regression => ("RMSE", trend(|it| it.rmse)),
        Task::Classification => ("Log loss", trend(|it| it.log_loss)),
        Task::Count => ("Poisson deviance", trend(|it| it.poisson_deviance)),
    };
    let (second_title, second, ideal) = match task {
        Task::Classification => ("Accuracy, in %", trend(|it| Some(100.0 * it.accuracy?)), 100.0),
        _ => (
            "Coverage of the 95% interval, in %",
            trend(|it| Some(100.0 * it.coverage?)),
            100.0 * USUAL_LEVEL,
        ),
    };
    let metrics = metrics_of(task);
    let own = subject.model.version;
    Ok(html! {
        section #versions {
            h2 { "Metrics across versions" }
            p {
                @if versions.are_on_data {
                    "Measured on the same rows as the rest of this report."
                } @else if subject.model.specification().series.is_some() {
                    "As measured in training, each version in backtests of its own."
                } @else {
                    "As measured in training, each version on held-out rows of its own."
                }
                @if listed.iter().any(|row| metrics[1].1(&row.scores).is_none()) { " A dash means not measured." }
                @if versions.count == 1 { " There is only one version so far." }
                @if listed.len() < versions.count {
                    " The newest of " (count(versions.count as u64)) " are listed."
                }
            }
            @if errors.len() > 1 {
                div.pair {
                    (chart(title, errors, 0.0, own)?)
                    (chart(second_title, second, ideal, own)?)
                }
            }
            div.scrolls { table.versions {
                thead { tr {
                    th { "Version" } th { "Trained" } th { "Method" }
                    @for title in ["Rows"].into_iter().chain(metrics.iter().map(|(title, ..)| *title)) { th.number { (title) } }
                } }
                tbody { @for row in listed {
                    tr.own[row.version == own] {
                        th {
                            (row.version)
                            @if row.is_current { " " span.badge { "current" } }
                            @if row.target != *target { small { " predicts " (name(&row.target)) } }
                        }
                        td { (row.created.format("%Y-%m-%d %H:%M").to_string()) }
                        td { code { (row.method) } }
                        td.number { (count(row.rows)) }
                        @for (_, value, show) in &metrics { (cell(value(&row.scores), *show)) }
                    }
                } }
            } }
        }
    })
}

/// One metric by version, with a guide at its ideal value and the report's own version picked out.
fn chart(title: &str, points: Vec<Point>, ideal: f64, own: u64) -> Result<Markup> {
    let x = Axis::whole_numbers(points.iter().map(|point| point.0)).titled("version");
    let y = Axis::numbers(points.iter().map(|point| point.1).chain([ideal, 0.95 * ideal, 1.05 * ideal]));
    let picked = points.iter().copied().filter(|point| point.0 == own as f64).collect();
    let marks = vec![
        Mark::Guide((x.low, ideal), (x.high, ideal)),
        Mark::Line(points.clone(), BLUE),
        Mark::Dots(points, BLUE),
        Mark::Dots(picked, ORANGE),
    ];
    let chart = Chart { size: (470, 180), x, y, marks }.draw(&format!("{title}, by version"))?;
    Ok(html! { figure { h3 { (title) } (chart) } })
}
