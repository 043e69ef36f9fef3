//! How a model of series did in its backtests, beside the last season.

use dgp_series::Scores;
use maud::{Markup, html};

use super::{cell, key, tile};
use crate::Result;
use crate::model::Series;
use crate::report::accuracy::USUAL_LEVEL;
use crate::report::axis::Axis;
use crate::report::chart::{BLUE, Chart, Mark, ORANGE, Point};
use crate::report::words::{count, counted, number, percent};

const CHART_SIZE: (u32, u32) = (470, 220);

pub(super) fn headlines(series: &Series) -> Markup {
    let Some(all) = series.backtests.first() else { return html! {} };
    let ratio = all
        .mase
        .zip(all.last_season_mase)
        .map(|(ours, theirs)| ours / theirs)
        .filter(|ratio| ratio.is_finite());
    html! {
        div.tiles {
            (tile(number(all.mae), "average miss", "in backtests, in the target’s units"))
            @if let Some(ratio) = ratio {
                (tile(percent((1.0 - ratio).abs()), if ratio <= 1.0 { "less error" } else { "more error" }, "than repeating the last season (MASE)"))
            }
            (tile(percent(all.coverage), "within the 95% interval", "in the backtests that set its width"))
            (tile(number(all.lead.round()), "steps ahead", "is as far as the backtests looked"))
        }
    }
}

pub(super) fn section(series: &Series) -> Result<Markup> {
    let row = |metric: &str, ours: Option<f64>, theirs: Option<f64>, meaning: &str| {
        html! { tr { th { (metric) } (cell(ours, number)) (cell(theirs, number)) td.prose { (meaning) } } }
    };
    Ok(html! {
        section #backtests {
            h2 { "How it did in backtests" }
            @if let [all, bands @ ..] = &series.backtests[..] {
                p {
                    (counted(all.forecasts, "forecast")) " of the last rows of " (count(all.series))
                    " series, each made from the rows before it."
                }
                @if bands.len() > 1 { div.pair { (errors(bands)?) (coverage(bands)?) } }
                div.scrolls { table.metrics {
                    thead { tr {
                        th { "Metric" } th.number { "This model" } th.number { "The last season" } th.prose { "In plain words" }
                    } }
                    tbody {
                        (row("MAE", Some(all.mae), Some(all.last_season_mae), "How far a forecast is from the truth, on average."))
                        (row("RMSE", Some(all.rmse), Some(all.last_season_rmse), "The same, with large misses counting for more."))
                        (row("MASE", all.mase, all.last_season_mase, "The miss over a series’ usual change from one season to the next."))
                    }
                } }
            } @else {
                p.note.warning { "No series is long enough for a backtest, so the intervals are not measured." }
            }
        }
    })
}

fn by_lead(bands: &[Scores], value: impl Fn(&Scores) -> f64) -> Vec<Point> {
    bands.iter().map(|band| (band.lead, value(band))).collect()
}

fn leads(bands: &[Scores]) -> Axis {
    Axis::whole_numbers(bands.iter().map(|band| band.lead)).titled("steps ahead")
}

fn errors(bands: &[Scores]) -> Result<Markup> {
    let (ours, theirs) = (by_lead(bands, |band| band.mae), by_lead(bands, |band| band.last_season_mae));
    let y = Axis::numbers(ours.iter().chain(&theirs).map(|point| point.1).chain([0.0]));
    let chart = Chart {
        size: CHART_SIZE,
        x: leads(bands),
        y,
        marks: vec![Mark::Line(theirs, ORANGE), Mark::Line(ours, BLUE)],
    };
    Ok(html! {
        figure {
            h3 { "Average miss" }
            (chart.draw("The average miss by how far ahead the forecast looked")?)
            figcaption { (key(BLUE, "this model")) (key(ORANGE, "the last season")) }
        }
    })
}

fn coverage(bands: &[Scores]) -> Result<Markup> {
    let (points, x, ideal) =
        (by_lead(bands, |band| 100.0 * band.coverage), leads(bands), 100.0 * USUAL_LEVEL);
    let y = Axis::numbers(points.iter().map(|point| point.1).chain([80.0, 100.0]));
    let marks = vec![Mark::Guide((x.low, ideal), (x.high, ideal)), Mark::Line(points, BLUE)];
    let chart =
        Chart { size: CHART_SIZE, x, y, marks }.draw("The coverage by how far ahead the forecast looked")?;
    Ok(html! { figure { h3 { "Coverage of the 95% interval, in %" } (chart) } })
}
