//! The page, a section to a file. maud escapes every value that is spliced in.

mod accuracy;
mod backtests;
mod classes;
mod features;
mod flags;
mod forecast;
mod history;
mod training;

use maud::{DOCTYPE, Markup, PreEscaped, html};
use plotters::style::RGBColor;

use super::Report;
use super::chart::{BLUE, ORANGE};
use super::words::{count, counted, files_in_brief};
use crate::Result;

/// Of one of two charts side by side.
const CHART_SIZE: (u32, u32) = (470, 330);

const COLOURS: [RGBColor; 7] = [
    BLUE,
    ORANGE,
    RGBColor(0x1a, 0x93, 0x6f),
    RGBColor(0xb5, 0x4a, 0x9a),
    RGBColor(0x5a, 0xb0, 0xe0),
    RGBColor(0xc9, 0xa2, 0x10),
    RGBColor(0x2b, 0x33, 0x40),
];

/// The page needs nothing from elsewhere and runs nothing, and tells the browser so.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub(super) fn render(report: &Report) -> Result<Markup> {
    let (subject, model) = (&report.subject, &report.subject.model);
    let title = model.name.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let series = model.specification().series.as_ref();
    Ok(html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { (title) ", version " (model.version) ": model report" }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body {
                header {
                    p.eyebrow { "Model report" }
                    h1 {
                        bdi { (title) } " "
                        span.badge { "version " (model.version) @if model.is_current { ", current" } }
                    }
                    p.lede {
                        @if let Some(series) = series {
                            "Forecasts " (name(&subject.target().name)) " by " (name(&series.time.name)) " for "
                            (count(series.count)) " series"
                        } @else {
                            "Predicts " (name(&subject.target().name)) " from "
                            (counted(subject.features.len() as u64, "feature"))
                        }
                        ". Trained on "
                        (counted(subject.summary.rows, "row"))
                        @if !model.manifest.inputs.is_empty() {
                            " from " (name(&files_in_brief(&model.manifest.inputs)))
                        }
                        " on " (model.manifest.created.format("%-d %B %Y").to_string()) "."
                    }
                }
                main {
                    (flags::section(&report.flags, report.accuracy.is_some() || model.manifest.metrics.is_some()))
                    @if let Some(series) = series {
                        @if report.accuracy.is_some() {
                            (accuracy::section(subject, report.accuracy.as_ref())?)
                        } @else {
                            (backtests::headlines(series))
                        }
                        (forecast::section(series, &report.series)?)
                        (backtests::section(series)?)
                        @if model.manifest.importance.is_some() { (features::importance(subject)) }
                    } @else {
                        (accuracy::section(subject, report.accuracy.as_ref())?)
                        (features::importance(subject))
                        (features::effects(subject, &report.effects)?)
                    }
                    (training::section(subject)?)
                    (history::section(subject, &report.versions)?)
                }
                footer { "Made by dgp " (env!("CARGO_PKG_VERSION")) ". Dates and times are in UTC." }
            }
        }
    })
}

/// A user's name for something, set apart from the sentence around it.
fn name(text: &str) -> Markup {
    html! { bdi.name { (text) } }
}

/// A table's cell for a number that may not be known.
fn cell(value: Option<f64>, show: fn(f64) -> String) -> Markup {
    html! { td.number { (value.map_or_else(|| "–".to_string(), show)) } }
}

/// A colour of a chart, and what it means.
fn key(colour: RGBColor, meaning: &str) -> Markup {
    let style = format!("background: rgb({}, {}, {})", colour.0, colour.1, colour.2);
    html! { span.key { i style=(style) {} (meaning) } " " }
}

fn tile(figure: String, title: &str, remark: &str) -> Markup {
    html! { div.tile { b { (figure) } span { (title) } small { (remark) } } }
}
