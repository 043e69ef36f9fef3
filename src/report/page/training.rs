//! What was trained on what, and how the search for hyperparameters went.

use maud::{Markup, html};
use plotters::style::RGBColor;

use super::{key, name};
use crate::report::axis::Axis;
use crate::report::chart::{BLUE, Chart, Mark, ORANGE, Point};
use crate::report::subject::{Step, Subject};
use crate::report::words::{at_scale, count, counted, files_in_brief, number};
use crate::train::Method;
use crate::{Result, methods};

const STAGE_COLOURS: [RGBColor; 7] = [
    BLUE,
    ORANGE,
    RGBColor(0x1a, 0x93, 0x6f),
    RGBColor(0xb5, 0x4a, 0x9a),
    RGBColor(0x5a, 0xb0, 0xe0),
    RGBColor(0xc9, 0xa2, 0x10),
    RGBColor(0x2b, 0x33, 0x40),
];

pub(super) fn section(subject: &Subject) -> Result<Markup> {
    let method = methods::find(&subject.model.specification().method.name)?;
    Ok(html! {
        section #training {
            h2 { "What was trained on what" }
            div.pair { (facts(subject, method)) (curve(&subject.steps)?) }
        }
    })
}

fn facts(subject: &Subject, method: &dyn Method) -> Markup {
    let (manifest, summary, scale) = (&subject.model.manifest, &subject.summary, subject.target().seen());
    let show = |value: f64| at_scale(value, scale.spread());
    html! {
        dl {
            dt { "Data" }
            dd {
                (counted(summary.rows, "row"))
                @if !manifest.inputs.is_empty() { " from " (name(&files_in_brief(&manifest.inputs))) }
                @if summary.skipped_rows > 0 {
                    ", and " (count(summary.skipped_rows)) " skipped for want of a target"
                }
            }
            dt { "Target" }
            dd {
                (name(&subject.target().name))
                @if scale.minimum() == scale.maximum() {
                    ", always " (show(scale.mean()))
                } @else {
                    ", from " (show(scale.minimum())) " to " (show(scale.maximum()))
                    ", with mean " (show(scale.mean()))
                }
            }
            @if !manifest.left_out.is_empty() {
                dt { "Left out" }
                dd { @for (column, reason) in &manifest.left_out {
                    div { (name(column)) ": " (reason) }
                } }
            }
            dt { "Method" }
            dd { code { (method.name()) } ". " (method.summary()) }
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
            dd { code { (summary.kernel) } ", with noise of standard deviation " (number(summary.noise_std)) }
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
    let (most_words, mut keys) =
        (if stages.len() > STAGE_COLOURS.len() { 1 } else { usize::MAX }, Vec::new());
    let mut colour_of = |stage: &str| {
        let label = stage.split(' ').take(most_words).collect::<Vec<_>>().join(" ");
        let at = keys.iter().position(|known| *known == label).unwrap_or(keys.len());
        keys.extend((at == keys.len()).then_some(label));
        STAGE_COLOURS[at % STAGE_COLOURS.len()]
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
                @if stages.len() > 1 { @for (label, colour) in keys.iter().zip(STAGE_COLOURS) { (key(colour, label)) } br; }
                "The best fit so far; higher is better, and a flat end means little was left to gain."
                @if stages.len() > 1 { " Stages may fit different rows, so compare only within one." }
            }
        }
    })
}
