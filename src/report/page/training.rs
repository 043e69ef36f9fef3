//! What was trained on what, and how the search for hyperparameters went.

use maud::{Markup, html};

use super::{COLOURS, key, name};
use crate::features::Task;
use crate::model::{Role, Series};
use crate::report::axis::Axis;
use crate::report::chart::{Chart, Mark, Point};
use crate::report::subject::{Step, Subject};
use crate::report::words::{at_scale, count, counted, files_in_brief, number, percent};
use crate::train::Method;
use crate::{Result, methods};

pub(super) fn section(subject: &Subject) -> Result<Markup> {
    let specification = subject.model.specification();
    let method = match &specification.series {
        Some(series) => of_series(subject, series),
        None => of_method(subject, methods::find(&specification.method.name)?),
    };
    Ok(html! {
        section #training {
            h2 { "What was trained on what" }
            div.pair { (facts(subject, method)) (curve(&subject.steps)?) }
        }
    })
}

fn facts(subject: &Subject, method: Markup) -> Markup {
    let (manifest, summary, scale) = (&subject.model.manifest, &subject.summary, subject.target().seen());
    let observation = subject.observation();
    let roles = [
        ("Exposure", &observation.exposure),
        ("Weight", &observation.weight),
        ("Known error", &observation.noise),
    ];
    let show = |value: f64| at_scale(value, scale.spread());
    html! {
        dl {
            dt { "Data" }
            dd {
                (counted(summary.rows, "row"))
                @if !manifest.inputs.is_empty() { " from " (name(&files_in_brief(&manifest.inputs))) }
                @if summary.skipped_rows > 0 {
                    ", and " (count(summary.skipped_rows)) " skipped for want of a usable target"
                }
            }
            dt { "Target" }
            dd {
                (name(&subject.target().name))
                @if let Some(classes) = &observation.classes() {
                    ", with " (classes.labels.len()) " classes: "
                    @for (at, (label, share)) in classes.labels.iter().zip(&observation.means).enumerate() {
                        @if at > 0 { ", " }
                        bdi { (label) } " " (percent(*share))
                    }
                } @else if scale.minimum() == scale.maximum() {
                    ", always " (show(scale.mean()))
                } @else {
                    ", from " (show(scale.minimum())) " to " (show(scale.maximum()))
                    ", with mean " (show(scale.mean()))
                }
            }
            @for (role, column) in roles {
                @if let Some(column) = column { dt { (role) } dd { (name(column)) } }
            }
            @if !manifest.left_out.is_empty() {
                dt { "Left out" }
                dd { @for (column, reason) in &manifest.left_out {
                    div { (name(column)) ": " (reason) }
                } }
            }
            (method)
            dt { "Search" }
            dd {
                (counted(subject.steps.len() as u64, "evaluation")) " in "
                (number(subject.steps.iter().map(|step| step.seconds).sum())) " seconds; "
                @if summary.converged { "converged" } @else { "not converged" }
            }
            dt { "Finished" }
            dd { (manifest.created.format("%Y-%m-%d %H:%M").to_string()) }
        }
    }
}

fn of_method(subject: &Subject, method: &dyn Method) -> Markup {
    let (manifest, summary) = (&subject.model.manifest, &subject.summary);
    html! {
        dt { "Method" }
        dd { code { (method.name()) } ". " (method.summary()) }
        @if let Some(choice) = manifest.choice {
            dt { "Chosen" }
            dd {
                @if choice.in_words().is_empty() { "The target and the features as they are, with no global part" }
                @else { "From the training rows: " (choice.in_words().join(", ")) }
                @if choice.global_part != Role::None { ". The global part adds up an effect of each feature" }
            }
        }
        @if let Some(group) = manifest.options["group"][0].as_str() {
            dt { "Held out" }
            dd { "Whole groups of " (name(group)) }
        }
        dt { "Size" }
        dd {
            @if let Some(noun) = method.sized_by() {
                (counted(summary.expert_rows, noun))
            } @else {
                (counted(summary.experts, "expert")) " of up to " (counted(summary.expert_rows, "row"))
                ". An expert is one Gaussian process (GP)"
            }
        }
        dt { "Kernel" }
        dd {
            code { (summary.kernel) }
            @if subject.observation().task() == Task::Regression {
                ", with noise of standard deviation " (number(summary.noise_std))
            } @else {
                ", fitted by Laplace’s method"
            }
        }
    }
}

fn of_series(subject: &Subject, series: &Series) -> Markup {
    let transform = subject.model.manifest.choice.unwrap_or_default().in_words().concat();
    html! {
        dt { "Method" }
        dd { code { (Series::NAME) } ". One Gaussian process (GP) a series, with a trend and seasons" }
        dt { "Step" }
        dd { (series.shared.calendar.step_in_words()) }
        dt { "Seasons" }
        dd { @if series.seasons().is_empty() { "none" } @else { (series.seasons()) } }
        @if subject.encodings().len() > 1 {
            dt { "Inputs" }
            dd { @for (at, input) in subject.encodings()[1..].iter().enumerate() { @if at > 0 { ", " } (name(&input.name)) } }
        }
        dt { "Chosen" }
        dd {
            "A trend that goes on as a line has " (percent(series.shared.line_share())) " of the weight, and one that fades has the rest"
            @if !transform.is_empty() { ". The GP models " (transform) }
        }
    }
}

/// The best likelihood a row so far. A search also tries steps that are far worse, and takes them back.
fn best_so_far(stage: &[Step]) -> Vec<Point> {
    let mut best = f64::NEG_INFINITY;
    let point = |step: &Step| {
        best = best.max(step.log_likelihood? / step.rows.max(1) as f64);
        Some((step.evaluation as f64, best))
    };
    stage.iter().filter_map(point).collect()
}

fn curve(steps: &[Step]) -> Result<Markup> {
    let stages: Vec<_> = steps.chunk_by(|a, b| a.stage == b.stage).collect();
    // Where there are more stages than colours, those that start with the same word share one.
    let (most_words, mut keys) = (if stages.len() > COLOURS.len() { 1 } else { usize::MAX }, Vec::new());
    let mut colour_of = |stage: &str| {
        let label = stage.split(' ').take(most_words).collect::<Vec<_>>().join(" ");
        let at = keys.iter().position(|known| *known == label).unwrap_or(keys.len());
        keys.extend((at == keys.len()).then_some(label));
        COLOURS[at % COLOURS.len()]
    };
    let stages: Vec<_> =
        stages.iter().map(|stage| (best_so_far(stage), colour_of(&stage[0].stage))).collect();
    let points = || stages.iter().flat_map(|(points, _)| points);
    if points().count() < 2 {
        return Ok(html! {
            figure {
                h3 { "Training curve" }
                p.note { "There is no curve: the starting hyperparameters were kept." }
            }
        });
    }
    let marks = stages.iter().flat_map(|(points, colour)| {
        [Mark::Line(points.clone(), *colour), Mark::Dots(Vec::from_iter(points.last().copied()), *colour)]
    });
    let chart = Chart {
        size: (470, 260),
        x: Axis::whole_numbers(points().map(|point| point.0)).titled("evaluation"),
        y: Axis::numbers(points().map(|point| point.1)).titled("log likelihood per row"),
        marks: marks.collect(),
    };
    Ok(html! {
        figure #curve {
            h3 { "Training curve" }
            (chart.draw("The best log likelihood so far, at each evaluation of the search")?)
            figcaption {
                @if stages.len() > 1 { @for (label, colour) in keys.iter().zip(COLOURS) { (key(colour, label)) } br; }
                "The best fit so far; higher is better, and a flat end means little was left to gain."
                @if stages.len() > 1 { " Stages may fit different rows, so compare only within one." }
            }
        }
    })
}
