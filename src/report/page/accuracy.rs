//! The headline figures, the metrics beside their baseline, and the two charts of the data.

use maud::{Markup, html};

use super::{CHART_SIZE, cell, classes, key, name, tile};
use crate::Result;
use crate::report::accuracy::{Accuracy, Scores, Trial, USUAL_LEVEL};
use crate::report::axis::Axis;
use crate::report::chart::{BLUE, Chart, Mark, ORANGE, Point};
use crate::report::subject::Subject;
use crate::report::words::{count, counted, number, percent};

/// With fewer rows than this, an interval that is right may well miss none, or several.
const FEWEST_TO_JUDGE: u64 = 30;
const MOST_PLOTTED: usize = 2000;

pub(super) fn section(subject: &Subject, accuracy: Option<&Accuracy>) -> Result<Markup> {
    let Some(accuracy) = accuracy else {
        return Ok(html! {
            section #accuracy {
                h2 { "How accurate it is" }
                p.note {
                    "Not measured: this model was trained with no rows held out. Make the report with "
                    code { "--data" } " and rows that the model has not seen, to get its errors, predicted "
                    "against actual, and the coverage of its intervals."
                }
            }
        });
    };
    let (rows, is_count) = (counted(accuracy.rows, "row"), accuracy.model.poisson_deviance.is_some());
    let classes = subject.observation().classes().zip(accuracy.classes.as_ref());
    Ok(html! {
        @if classes.is_some() { (classes::headlines(accuracy)) } @else { (headlines(accuracy)) }
        section #accuracy {
            h2 { "How accurate it is" }
            @if let Some(trial) = &accuracy.trial {
                p {
                    "Measured on " (rows) " from " (name(&trial.name)) "."
                    @if trial.rows_without_target > 0 {
                        " Left out for want of a target: " (counted(trial.rows_without_target, "row")) "."
                    }
                    @if is_count { " The bounds of a count are whole numbers, so an interval holds more than its level." }
                }
                @if trial.has_training_files {
                    p.note.warning {
                        "The model was trained on this data, so these figures flatter it. "
                        "Judge it on rows that it has not seen."
                    }
                }
                @if classes.is_none() {
                    div.pair { (scatter(subject, trial, accuracy.rows)?) (coverage_by_level(trial)?) }
                }
            } @else {
                p { "Measured in training, on " (rows) " held out from the experts that predicted them." }
                p.note {
                    @if classes.is_some() {
                        "The same rows calibrated the probabilities. "
                        "Make the report with " code { "--data" } " for an independent check."
                    } @else {
                        "The same rows set the width of the intervals, so their coverage is "
                        (if is_count { "95% or more" } else { "close to 95%" }) " by design. "
                        "Make the report with " code { "--data" } " for an independent check, with charts of "
                        "predicted against actual and of coverage by level."
                    }
                }
            }
            @if let Some((classes, scores)) = classes { (classes::figures(subject, &classes.labels, scores)?) }
            (metrics(accuracy))
        }
    })
}

fn headlines(Accuracy { rows, model, baseline, .. }: &Accuracy) -> Markup {
    let deviances = model.poisson_deviance.zip(baseline.poisson_deviance);
    let than = if deviances.is_some() {
        "than the overall rate (deviance)"
    } else {
        "than predicting the mean (RMSE)"
    };
    let ratio = deviances
        .or(model.rmse.zip(baseline.rmse))
        .map(|(ours, theirs)| ours / theirs)
        .filter(|it| it.is_finite());
    html! {
        div.tiles {
            @if let Some(mae) = model.mae {
                (tile(number(mae), "average miss", "in the target’s own units"))
            }
            @if let Some(ratio) = ratio {
                @let title = if ratio <= 1.0 { "less error" } else { "more error" };
                (tile(percent((1.0 - ratio).abs()), title, than))
            }
            @if let Some(r2) = model.r2 {
                (tile(percent(r2.max(0.0)), "of the variation explained", &format!("R² is {}", number(r2))))
            }
            @if let Some(coverage) = model.coverage {
                (tile(percent(coverage), "within the 95% interval", verdict(coverage, *rows, deviances.is_some())))
            }
        }
    }
}

/// Allows for chance, and for a point either way, which matters to nobody.
fn verdict(coverage: f64, rows: u64, is_count: bool) -> &'static str {
    let chance = 2.0 * (USUAL_LEVEL * (1.0 - USUAL_LEVEL) / rows as f64).sqrt();
    match coverage - USUAL_LEVEL {
        _ if rows < FEWEST_TO_JUDGE => "too few rows to judge by",
        gap if gap.abs() <= chance.max(0.01) => "close to what it promises",
        gap if gap < 0.0 => "the intervals are too narrow",
        _ if is_count => "at least what it promises",
        _ => "the intervals are wider than needed",
    }
}

fn metrics(Accuracy { model, baseline, classes, .. }: &Accuracy) -> Markup {
    let trivial = match (classes, model.poisson_deviance) {
        (Some(_), _) => "The classes’ shares",
        (_, Some(_)) => "The overall rate",
        _ => "Predicting the mean",
    };
    let row = |metric: &str, meaning: &str, of: fn(&Scores) -> Option<f64>, show: fn(f64) -> String| {
        html! { tr {
            th { (metric) } (cell(of(model), show)) (cell(of(baseline), show)) td.prose { (meaning) }
        } }
    };
    html! {
        div.scrolls { table.metrics {
            thead { tr {
                th { "Metric" } th.number { "This model" } th.number { (trivial) }
                th.prose { "In plain words" }
            } }
            tbody {
                @if classes.is_some() {
                    (row("Accuracy", "How often the likeliest class was right.", |it| it.accuracy, percent))
                    (row("Log loss", "How surprising the truth was; lower is better.", |it| it.log_loss, number))
                    (row("ROC AUC", "How well a class’s rows are ranked first; 1 is perfect.", |it| it.roc_auc, number))
                    (row("Brier score", "The squared error of the probabilities.", |it| it.brier_score, number))
                } @else {
                    @if model.poisson_deviance.is_some() {
                        (row("Poisson deviance", "The error of the expected counts.", |it| it.poisson_deviance, number))
                    }
                    (row("MAE", "How far a prediction is from the truth, on average.", |it| it.mae, number))
                    (row("RMSE", "The same, with large misses counting for more.", |it| it.rmse, number))
                    (row("R²", "The share of the variation explained; 1 is perfect.", |it| it.r2, number))
                    (row("NLPD", "How surprising the truth was; lower is better.", |it| it.nlpd, number))
                    (row("Coverage", "How often the 95% interval held the truth.", |it| it.coverage, percent))
                }
            }
        } }
    }
}

fn scatter(subject: &Subject, trial: &Trial, rows: u64) -> Result<Markup> {
    let (sample, target) = (&trial.sample[..trial.sample.len().min(MOST_PLOTTED)], &subject.target().name);
    let axis = Axis::numbers(sample.iter().flat_map(|row| [row.actual, row.predicted]));
    let dots = |covered: bool, colour| {
        let points: Vec<Point> = sample
            .iter()
            .filter(|row| row.is_covered == covered)
            .map(|row| (row.actual, row.predicted))
            .collect();
        if sample.len() > 100 { Mark::Cloud(points, colour) } else { Mark::Dots(points, colour) }
    };
    let chart = Chart {
        size: CHART_SIZE,
        marks: vec![
            dots(true, BLUE),
            dots(false, ORANGE),
            Mark::Guide((axis.low, axis.low), (axis.high, axis.high)),
        ],
        x: axis.clone().titled(&format!("actual {target}")),
        y: axis.titled(&format!("predicted {target}")),
    };
    Ok(html! {
        figure #scatter {
            h3 { "Predicted against actual" }
            (chart.draw("A scatter plot of the predicted values against the actual ones")?)
            figcaption {
                (key(BLUE, "within its 95% interval")) (key(ORANGE, "outside it")) br;
                "A perfect prediction lies on the line."
                @if (sample.len() as u64) < rows {
                    " A random " (count(sample.len() as u64)) " rows are shown."
                }
            }
        }
    })
}

fn coverage_by_level(trial: &Trial) -> Result<Markup> {
    let points = &trial.coverage;
    let chart = Chart {
        size: CHART_SIZE,
        x: Axis::fractions().titled("level of the interval"),
        y: Axis::fractions().titled("rows within it"),
        marks: vec![
            Mark::Guide((0.0, 0.0), (1.0, 1.0)),
            Mark::Line(points.clone(), BLUE),
            Mark::Dots(points.clone(), BLUE),
        ],
    };
    let quoted = points.iter().filter(|(level, _)| [0.5, 0.8, 0.99].contains(level));
    let quoted: Vec<_> = quoted
        .map(|(level, fraction)| format!("the {} interval held {}", percent(*level), percent(*fraction)))
        .collect();
    Ok(html! {
        figure #coverage {
            h3 { "Interval coverage by level" }
            (chart.draw("The share of rows within the interval, for each level of interval")?)
            figcaption {
                "Honest intervals follow the line; below it they are too narrow. "
                "Here " (quoted.join(", ")) "."
            }
        }
    })
}
