//! A few series, each with its history, forecast, backtests and components.

use dgp_series::Step;
use maud::{Markup, html};
use plotters::style::RGBColor;

use super::{key, name};
use crate::Result;
use crate::features::key_values;
use crate::model::Series;
use crate::report::axis::Axis;
use crate::report::chart::{BLUE, Chart, INK, Mark, ORANGE, Point};
use crate::report::series::Drawn;
use crate::report::words::count;

const WIDE: (u32, u32) = (970, 260);
const PANEL: (u32, u32) = (470, 160);
const TICK_WIDTH: u32 = 90;
/// How many cycles of a season are drawn.
const CYCLES: f64 = 2.0;

pub(super) fn section(series: &Series, all: &[Drawn]) -> Result<Markup> {
    Ok(html! {
        section #forecast {
            h2 { "What it forecasts" }
            p {
                @if series.count > 1 { "A random " (all.len()) " of the " (count(series.count)) " series. " }
                "The components add up to the prediction."
                @if !series.shared.inputs.is_empty() {
                    " The other columns’ future values are not known here, so this forecast is less sure than "
                    code { "predict" } " would be with them."
                }
            }
            @for drawn in all { (one(series, drawn)?) }
        }
    })
}

fn times(series: &Series, points: &[Point], (width, _): (u32, u32)) -> Axis {
    let times = points.iter().map(|point| point.0);
    if matches!(series.shared.calendar.step, Step::Units(_)) {
        Axis::numbers(times)
    } else {
        Axis::dates(times, f64::from(width / TICK_WIDTH))
    }
}

fn mean(rows: &[[f64; 4]]) -> Vec<Point> {
    rows.iter().map(|row| (row[0], row[1])).collect()
}

fn outline(rows: &[[f64; 4]]) -> Vec<Point> {
    rows.iter().map(|row| (row[0], row[3])).chain(rows.iter().rev().map(|row| (row[0], row[2]))).collect()
}

/// Some forecasts with their bands, over the history from `since` on.
fn chart(series: &Series, history: &[Point], since: f64, runs: &[Vec<[f64; 4]>], colour: RGBColor) -> Chart {
    let history: Vec<Point> = history.iter().copied().filter(|point| point.0 >= since).collect();
    let all = [history.clone(), runs.iter().flat_map(|run| outline(run)).collect()].concat();
    let means = runs
        .iter()
        .map(|run| if run.len() > 1 { Mark::Line(mean(run), colour) } else { Mark::Dots(mean(run), colour) });
    let marks =
        runs.iter().map(|run| Mark::Band(outline(run))).chain([Mark::Trace(history)]).chain(means).collect();
    Chart {
        size: WIDE,
        x: times(series, &all, WIDE),
        y: Axis::numbers(all.iter().map(|point| point.1)),
        marks,
    }
}

fn one(series: &Series, drawn: &Drawn) -> Result<Markup> {
    let values = key_values(&drawn.key).into_iter().map(|value| value.unwrap_or_else(|| "NULL".into()));
    let ahead = chart(series, &drawn.history, f64::NEG_INFINITY, std::slice::from_ref(&drawn.forecast), BLUE);
    let tested =
        drawn.backtests.first().map(|run| chart(series, &drawn.history, run[0][0], &drawn.backtests, ORANGE));
    Ok(html! {
        div.series {
            @if !series.keys.is_empty() {
                p.keys { @for (column, value) in series.keys.iter().zip(values) { bdi { (column.name) } " " (name(&value)) " " } }
            }
            figure {
                h3 { "History and forecast" }
                (ahead.draw("The latest rows, and the forecast with its 95% interval")?)
                figcaption { (key(INK, "history")) (key(BLUE, "forecast, with its 95% interval")) }
            }
            @if let Some(tested) = tested {
                figure {
                    h3 { "Backtests" }
                    (tested.draw("Forecasts of the last rows, each from the rows before it")?)
                    figcaption { (key(INK, "what happened")) (key(ORANGE, "as forecast beforehand, with its 95% interval")) }
                }
            }
            div.pair {
                @for (title, part) in series.components() {
                    @if title != "inputs" || !series.shared.inputs.is_empty() { (component(series, drawn, &title, part)?) }
                }
            }
        }
    })
}

fn component(series: &Series, drawn: &Drawn, title: &str, part: usize) -> Result<Markup> {
    let calendar = &series.shared.calendar;
    let steps = part
        .checked_sub(1)
        .and_then(|season| calendar.seasons.get(season))
        .map(|(_, period)| CYCLES * period / calendar.stride());
    let shown = &drawn.components
        [drawn.components.len().saturating_sub(steps.map_or(usize::MAX, |steps| steps as usize + 1))..];
    let points: Vec<Point> = shown.iter().map(|(time, parts)| (*time, parts[part])).collect();
    let (x, y) = (times(series, &points, PANEL), Axis::numbers(points.iter().map(|point| point.1)).sparser());
    let mark = if points.len() > 200 { Mark::Trace(points) } else { Mark::Line(points, INK) };
    let chart = Chart { size: PANEL, x, y, marks: vec![mark] }.draw(&format!("The component {title}"))?;
    Ok(html! { figure.component { h3 { code { (title) } } (chart) } })
}
