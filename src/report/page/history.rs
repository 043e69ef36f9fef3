//! The metrics across versions.

use maud::{Markup, html};

use super::{cell, name};
use crate::Result;
use crate::report::accuracy::{Scores, USUAL_LEVEL};
use crate::report::axis::Axis;
use crate::report::chart::{BLUE, Chart, Mark, ORANGE, Point};
use crate::report::subject::Subject;
use crate::report::versions::Versions;
use crate::report::words::{count, number, percent};

pub(super) fn section(subject: &Subject, versions: &Versions) -> Result<Markup> {
    let (listed, target) = (&versions.listed, &subject.target().name);
    // Errors in another target's units do not belong on the same axis.
    let trend = |metric: fn(&Scores) -> Option<f64>| -> Vec<Point> {
        let alike = listed.iter().filter(|row| row.target == *target);
        alike.filter_map(|row| Some((row.version as f64, metric(&row.scores)?))).collect()
    };
    let (errors, coverage) = (trend(|it| it.rmse), trend(|it| Some(100.0 * it.coverage?)));
    let own = subject.model.version;
    Ok(html! {
        section #versions {
            h2 { "Metrics across versions" }
            p {
                @if versions.are_on_data {
                    "Measured on the same rows as the rest of this report."
                } @else {
                    "As measured in training, each version on held-out rows of its own."
                }
                @if listed.iter().any(|row| row.scores.rmse.is_none()) { " A dash means not measured." }
                @if versions.count == 1 { " There is only one version so far." }
                @if listed.len() < versions.count {
                    " The newest of " (count(versions.count as u64)) " are listed."
                }
            }
            @if errors.len() > 1 {
                div.pair {
                    (chart("RMSE", errors, 0.0, own)?)
                    (chart("Coverage of the 95% interval, in %", coverage, 100.0 * USUAL_LEVEL, own)?)
                }
            }
            div.scrolls { table.versions {
                thead { tr {
                    th { "Version" } th { "Trained" } th { "Method" }
                    @for title in ["Rows", "MAE", "RMSE", "R²", "NLPD", "Coverage"] { th.number { (title) } }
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
                        @for value in [row.scores.mae, row.scores.rmse, row.scores.r2, row.scores.nlpd] {
                            (cell(value, number))
                        }
                        (cell(row.scores.coverage, percent))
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
