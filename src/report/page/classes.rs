//! What only classes have: their headline figures, the ROC and reliability curves, and the confusion matrix.

use dgp_tabular::ClassScores;
use maud::{Markup, html};

use super::{CHART_SIZE, COLOURS, cell, key, name, tile};
use crate::Result;
use crate::report::accuracy::Accuracy;
use crate::report::axis::Axis;
use crate::report::chart::{BLUE, Chart, Mark};
use crate::report::subject::Subject;
use crate::report::words::{count, counted, number, percent, shortened};

/// The matrix lumps rarer classes together.
const MOST_IN_MATRIX: usize = 12;
/// A band of probability with fewer cases says too little to be drawn.
const FEWEST_IN_BAND: u64 = 5;

pub(super) fn headlines(Accuracy { model, baseline, .. }: &Accuracy) -> Markup {
    html! {
        div.tiles {
            @if let Some((ours, theirs)) = model.accuracy.zip(baseline.accuracy) {
                (tile(percent(ours), "predicted right", &format!("the commonest class gives {}", percent(theirs))))
            }
            @if let Some(ratio) = model.log_loss.zip(baseline.log_loss).map(|(ours, theirs)| ours / theirs) {
                @let title = if ratio <= 1.0 { "less surprise" } else { "more surprise" };
                (tile(percent((1.0 - ratio).abs()), title, "than the classes’ shares (log loss)"))
            }
            @if let Some(area) = model.roc_auc {
                (tile(number(area), "area under the ROC curve", "0.5 is chance, and 1 is perfect"))
            }
        }
    }
}

/// The classes' numbers, with the most rows first.
fn commonest(scores: &ClassScores) -> Vec<usize> {
    let mut classes = Vec::from_iter(0..scores.confusion.len());
    classes.sort_by_key(|&class| std::cmp::Reverse(scores.confusion[class].iter().sum::<u64>()));
    classes
}

pub(super) fn figures(subject: &Subject, labels: &[String], scores: &ClassScores) -> Result<Markup> {
    Ok(html! {
        div.pair { (roc(labels, scores)?) (reliability(subject, labels, scores)?) }
        (confusion(labels, scores))
    })
}

fn against_diagonal(marks: impl IntoIterator<Item = Mark>, [x, y]: [&str; 2]) -> Chart {
    let marks = [Mark::Guide((0.0, 0.0), (1.0, 1.0))].into_iter().chain(marks).collect();
    Chart { size: CHART_SIZE, x: Axis::fractions().titled(x), y: Axis::fractions().titled(y), marks }
}

fn roc(labels: &[String], scores: &ClassScores) -> Result<Markup> {
    let curve = |class: usize| scores.roc_curves.iter().find(|(own, _)| *own == class);
    let shown = Vec::from_iter(commonest(scores).into_iter().filter_map(curve).zip(COLOURS));
    let lines = shown.iter().map(|((_, points), colour)| Mark::Line(points.clone(), *colour));
    let chart = against_diagonal(lines, ["other rows flagged", "rows of the class found"]);
    Ok(html! {
        figure #roc {
            h3 { "ROC curve" }
            (chart.draw("The share of a class that is found, against the share of other rows that are flagged")?)
            figcaption {
                @for ((class, _), colour) in &shown { (key(*colour, &shortened(&labels[*class], 24))) }
                @if shown.is_empty() { "These rows all have one class, so there is no curve." } @else {
                    br; "The nearer to the top left, the better; the straight line is chance."
                }
                @if shown.len() < scores.roc_curves.len() { " The commonest classes are shown." }
            }
        }
    })
}

fn reliability(subject: &Subject, labels: &[String], scores: &ClassScores) -> Result<Markup> {
    let bands = scores.reliability.iter().filter(|(.., cases)| *cases >= FEWEST_IN_BAND);
    let points = Vec::from_iter(bands.map(|&(said, seen, _)| (said, seen)));
    let chart = against_diagonal(
        [Mark::Line(points.clone(), BLUE), Mark::Dots(points, BLUE)],
        ["predicted probability", "how often it came true"],
    );
    let only = subject.shown_class().filter(|_| labels.len() == 2);
    Ok(html! {
        figure #reliability {
            h3 { "Reliability" }
            (chart.draw("How often a class came true, for each band of its predicted probability")?)
            figcaption {
                @if let Some(class) = only { "For " (name(class)) } @else { "Over all the classes" }
                ", in bands of a tenth that have " (FEWEST_IN_BAND) " cases or more. "
                "Honest probabilities follow the line."
            }
        }
    })
}

fn confusion(labels: &[String], scores: &ClassScores) -> Markup {
    let mut shown = commonest(scores);
    let others = shown.split_off(if shown.len() > MOST_IN_MATRIX { MOST_IN_MATRIX - 1 } else { shown.len() });
    shown.sort_unstable();
    let mut groups =
        Vec::from_iter(shown.into_iter().map(|class| (shortened(&labels[class], 24), vec![class])));
    groups.extend((!others.is_empty()).then(|| (format!("{} others", others.len()), others)));
    let rows = |actual: &[usize], predicted: &[usize]| -> u64 {
        actual
            .iter()
            .flat_map(|&actual| predicted.iter().map(move |&predicted| scores.confusion[actual][predicted]))
            .sum()
    };
    let unknown = scores.rows - scores.confusion.iter().flatten().sum::<u64>();
    html! {
        figure #confusion {
            h3 { "Confusion matrix" }
            div.scrolls { table {
                thead { tr {
                    th { "Actual ↓ predicted →" }
                    @for (title, _) in &groups { th.number { bdi { (title) } } }
                    th.number { "Right" }
                } }
                tbody {
                    @for (title, actual) in &groups {
                        @let all: u64 = actual.iter().flat_map(|&class| &scores.confusion[class]).sum();
                        @let right: u64 = actual.iter().map(|&class| scores.confusion[class][class]).sum();
                        tr {
                            th { bdi { (title) } }
                            @for (_, predicted) in &groups {
                                td.number.own[predicted == actual] { (count(rows(actual, predicted))) }
                            }
                            (cell((all > 0).then(|| right as f64 / all as f64), percent))
                        }
                    }
                }
            } }
            @if unknown > 0 {
                figcaption {
                    "Not shown, and wrong: " (counted(unknown, "row")) " of a class that training did not see."
                }
            }
        }
    }
}
