//! Which features matter, and what each of the top ones does.

use maud::{Markup, html};

use super::name;
use crate::Result;
use crate::features::Task;
use crate::report::axis::Axis;
use crate::report::chart::{BLUE, Chart, Mark};
use crate::report::effects::{Effect, Estimate, Value};
use crate::report::subject::{FeatureInfo, Subject};
use crate::report::words::{Unit, at_scale, count, counted};

/// The rest are folded away.
const MOST_SHOWN: usize = 12;
const CHART_SIZE: (u32, u32) = (310, 200);

pub(super) fn importance(subject: &Subject) -> Markup {
    let is_measured = subject.features.iter().any(|feature| feature.importance.is_some());
    // A series' time has none.
    let features =
        Vec::from_iter(subject.features.iter().filter(|feature| feature.importance.is_some() == is_measured));
    let (top, rest) = features.split_at(features.len().min(MOST_SHOWN));
    let longest = top.first().and_then(|first| first.importance).unwrap_or(0.0);
    let metric = match subject.observation().task() {
        Task::Regression => "RMSE",
        Task::Classification => "log loss",
        Task::Count => "Poisson deviance",
    };
    let table = |features: &[&FeatureInfo]| {
        html! {
            div.scrolls { table.features {
                thead { tr {
                    th { "Feature" }
                    @if is_measured { th colspan="2" { "Importance" } }
                    th { "In training" } th.number { "Missing" }
                } }
                tbody { @for feature in features {
                    tr {
                        th { bdi { (feature.feature) } }
                        @if let Some(importance) = feature.importance {
                            @let share = if longest > 0.0 { importance / longest } else { 0.0 };
                            td.bar { i style=(format!("width: {:.1}%", 100.0 * share)) {} }
                            td.number { (at_scale(importance, longest)) }
                        }
                        td { (values_in_training(feature)) }
                        td.number {
                            @if feature.null_count > 0 { (counted(feature.null_count, "row")) } @else { "–" }
                        }
                    }
                } }
            } }
        }
    };
    html! {
        section #importance {
            h2 { "Which features matter" }
            @if top.is_empty() {
                p.note { "No column was of use as a feature, so the model predicts one value for every row." }
            } @else {
                @if is_measured {
                    p {
                        "Importance is how much the " (metric) " grows on "
                        @if subject.model.manifest.importance.is_some() { "held-out rows" } @else { "this data" }
                        " when a feature’s values are shuffled, so that it tells nothing. "
                        "Features that carry the same information can hide each other."
                    }
                } @else {
                    p.note {
                        "Not measured: this version has no importance stored, so its features are listed by name. "
                        "Make the report with " code { "--data" } " to rank them."
                    }
                }
                (table(top))
                @if !rest.is_empty() {
                    details { summary { (counted(rest.len() as u64, "more feature")) } (table(rest)) }
                }
            }
        }
    }
}

fn values_in_training(feature: &FeatureInfo) -> String {
    let Some((min, max)) = feature.min.zip(feature.max) else {
        let categories = feature.categories.unwrap_or(0);
        return format!("{} {}", count(categories), if categories == 1 { "category" } else { "categories" });
    };
    let unit = if feature.encoding == "time" { Unit::of_time(min, max) } else { Unit::Plain };
    if min == max {
        return format!("always {}", unit.show(min, min));
    }
    // A small end keeps some digits of its own beside a large one.
    let show = |end: f64| unit.show(end, (max - min).min(end.abs().max((max - min) / 1000.0)));
    format!("{} to {}", show(min), show(max))
}

pub(super) fn effects(subject: &Subject, effects: &[Effect]) -> Result<Markup> {
    // One scale for all, so that a small effect looks small.
    let estimates = effects.iter().flat_map(|effect| &effect.estimates);
    let outcome = Axis::numbers(estimates.flat_map(|estimate| [estimate.lower, estimate.upper]));
    let target = &subject.target().name;
    Ok(html! {
        @if !effects.is_empty() {
            section #effects {
                h2 { "What each top feature does" }
                p {
                    @if let Some(class) = subject.shown_class() {
                        "The probability that " (name(target)) " is " (name(class))
                    } @else {
                        "The predicted " (name(target))
                    }
                    @if let Some(exposure) = &subject.observation().exposure { " for one unit of " (name(exposure)) }
                    ", averaged over real rows, as one feature moves and their others stay as they are. "
                    @if subject.model.specification().listed_classes().is_none() {
                        "The band is the model’s doubt about those rows’ expected outcomes, at 95%; single outcomes scatter more widely. "
                    }
                    "These are patterns in the data, and need not be causes."
                }
                div.panels { @for effect in effects { (panel(effect, &outcome, target)?) } }
            }
        }
    })
}

fn panel(effect: &Effect, outcome: &Axis, target: &str) -> Result<Markup> {
    let sweep = &effect.sweep;
    let chart = if sweep.is_curve { curve(effect, outcome) } else { levels(effect, outcome) };
    let show = |value: f64| at_scale(value, outcome.high - outcome.low);
    let when_missing =
        effect.estimates.last().filter(|_| matches!(sweep.values.last(), Some(Value::Missing)));
    Ok(html! {
        figure {
            h3 {
                bdi { (effect.feature) }
                @if let Unit::Span(_, unit) = sweep.unit { small { " in " (unit) } }
            }
            (chart.draw(&format!("The predicted {target} for each value of {}", effect.feature))?)
            figcaption {
                "Typical: " bdi { (sweep.show(&sweep.typical)) }
                @if let Some(Estimate { mean, lower, upper }) = when_missing.filter(|_| sweep.is_curve) {
                    br; "If missing, predicts " (show(*mean)) " (" (show(*lower)) " to " (show(*upper)) ")"
                }
            }
        }
    })
}

fn curve(Effect { sweep, estimates, .. }: &Effect, outcome: &Axis) -> Chart {
    let unit = if let Unit::Span(seconds, _) = sweep.unit { seconds } else { 1.0 };
    let place = |value: &Value| if let Value::Number(number) = value { Some(number / unit) } else { None };
    let points: Vec<(f64, Estimate)> = sweep
        .values
        .iter()
        .zip(estimates)
        .filter_map(|(value, estimate)| Some((place(value)?, *estimate)))
        .collect();
    let places = points.iter().map(|(x, _)| *x);
    let upper = points.iter().map(|(x, estimate)| (*x, estimate.upper));
    let lower = points.iter().rev().map(|(x, estimate)| (*x, estimate.lower));
    Chart {
        size: CHART_SIZE,
        x: if sweep.unit == Unit::Date { Axis::dates(places, 4.0) } else { Axis::numbers(places) },
        y: outcome.clone(),
        marks: vec![
            Mark::Band(upper.chain(lower).collect()),
            Mark::Line(points.iter().map(|(x, estimate)| (*x, estimate.mean)).collect(), BLUE),
        ],
    }
}

/// A row for each value, since names read best across the page.
fn levels(Effect { sweep, estimates, .. }: &Effect, outcome: &Axis) -> Chart {
    let names: Vec<_> = sweep.values.iter().map(|value| sweep.show(value)).collect();
    let half_height = 0.035 * (names.len() as f64 + 0.2);
    let marks = estimates.iter().enumerate().flat_map(|(rank, &Estimate { mean, lower, upper })| {
        let y = -(rank as f64);
        let (top, bottom) = (y + half_height, y - half_height);
        let band = vec![(lower, top), (upper, top), (upper, bottom), (lower, bottom)];
        [Mark::Band(band), Mark::Dots(vec![(mean, y)], BLUE)]
    });
    Chart { size: CHART_SIZE, x: outcome.clone().sparser(), y: Axis::names(&names), marks: marks.collect() }
}
