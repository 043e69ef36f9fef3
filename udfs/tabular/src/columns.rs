//! Which terms and inputs a table's columns get. Only their values decide that, and no target.

use crate::additive::Additive;
use crate::inputs::{Input, is_reliable, reliable_sum};
use crate::table::{Table, mean};
use crate::term::{Shape, Term};
use crate::warp::{Warp, deviation};

const MOST_PIECES: usize = 32;
const ROWS_A_PIECE: usize = 16;
/// A number with no more values than this, each in several rows, may be a label too.
const MOST_LABELS: usize = 256;
const ROWS_A_LABEL: usize = 8;
/// A category with at most this many levels can have an indicator for each, and one with more for half as many.
const MOST_INDICATORS: usize = 16;
/// Past this many inputs, the categories with the most levels do without indicators.
const ROOM_FOR_INPUTS: usize = 28;

/// What the whole table says of a column, of which a sample may miss some.
#[derive(Clone, Copy, Debug)]
pub enum Column {
    Number {
        ends: Option<[f64; 2]>,
        has_missing: bool,
    },
    /// Its levels are numbered from 0, the most frequent first. Any other is negative.
    Category {
        levels: usize,
        has_missing: bool,
    },
}

pub struct Columns {
    kinds: Vec<Column>,
    pub terms: Vec<Term>,
    /// For each number, its input as it is, and warped.
    numbers: Vec<Option<[Input; 2]>>,
    /// For each category, how many of its levels have an indicator.
    indicators: Vec<usize>,
}

impl Columns {
    pub fn new(sample: &Table, kinds: Vec<Column>) -> Self {
        let (mut terms, mut numbers) = (Vec::new(), Vec::new());
        for (column, &kind) in kinds.iter().enumerate() {
            let sorted = match kind {
                Column::Number { ends, .. } => with_ends(sample.sorted(column), ends),
                Column::Category { levels, .. } => {
                    terms.push(Term::levels(column, (0..levels).map(|level| level as f64).collect()));
                    Vec::new()
                }
            };
            let varies = sorted.first() < sorted.last();
            numbers
                .push(varies.then(|| [None, Warp::new(&sorted)].map(|warp| number(column, warp, &sorted))));
            if !sorted.is_empty() {
                terms.extend(terms_of_number(column, sorted));
            }
        }
        Self { indicators: indicators(&kinds), kinds, terms, numbers }
    }

    fn needs_effect(&self, column: usize) -> bool {
        matches!(self.kinds[column], Column::Category { levels, .. } if self.indicators[column] + 1 < levels)
    }

    /// Whether a category has levels that only their effects tell apart.
    pub fn needs_effects(&self) -> bool {
        (0..self.kinds.len()).any(|column| self.needs_effect(column))
    }

    /// The experts' inputs. `summary` is a fit of the terms, or of none.
    pub fn inputs(&self, sample: &Table, summary: &Additive, warped: bool, with_summary: bool) -> Vec<Input> {
        let mut inputs = Vec::new();
        for (column, &kind) in self.kinds.iter().enumerate() {
            inputs.extend(self.numbers[column].as_ref().map(|both| both[usize::from(warped)].clone()));
            inputs.extend((0..self.indicators[column]).map(|level| Input::Indicator { column, level }));
            let mut is_told_apart = true;
            if self.needs_effect(column) {
                is_told_apart = self.indicators[column] > 0;
                let mut effects = summary.effects.iter().enumerate();
                if let Some((effect, found)) = effects.find(|(_, effect)| effect.term.column == column) {
                    let spread = deviation(sample.column(column).map(|value| found.at(value)));
                    let is_useful = is_reliable(found) && spread > 0.0;
                    inputs.extend(is_useful.then_some(Input::Effect { column, effect, spread }));
                }
            }
            let (Column::Number { has_missing, .. } | Column::Category { has_missing, .. }) = kind;
            inputs.extend((has_missing && is_told_apart).then_some(Input::Missing { column }));
        }
        if with_summary {
            let sums: Vec<f64> = sample.each_row().map(|row| reliable_sum(summary, row)).collect();
            let spread = deviation(sums.into_iter());
            inputs.extend((spread > 0.0).then_some(Input::Summary { spread }));
        }
        inputs
    }

    /// One term a column, with curves of at most `pieces`.
    pub fn coarse_terms(&self, sample: &Table, pieces: usize) -> Vec<Term> {
        let coarse = |term: &Term| match (self.kinds[term.column], term.shape) {
            (Column::Category { .. }, _) => Some(term.clone()),
            (_, Shape::Curve) => Some(Term::curve(term.column, &sample.sorted(term.column), pieces)),
            (_, Shape::Levels) => None,
        };
        self.terms.iter().filter_map(coarse).collect()
    }
}

fn with_ends(mut sorted: Vec<f64>, ends: Option<[f64; 2]>) -> Vec<f64> {
    if let Some([least, greatest]) = ends {
        if sorted.first().is_none_or(|first| least < *first) {
            sorted.insert(0, least);
        }
        sorted.extend(Some(greatest).filter(|greatest| Some(greatest) > sorted.last()));
    }
    sorted
}

fn number(column: usize, warp: Option<Warp>, values: &[f64]) -> Input {
    let values: Vec<f64> =
        values.iter().map(|&value| warp.as_ref().map_or(value, |warp| warp.at(value))).collect();
    Input::Number {
        column,
        warp,
        centre: mean(values.iter().copied()),
        spread: deviation(values.into_iter()),
    }
}

fn terms_of_number(column: usize, mut sorted: Vec<f64>) -> impl Iterator<Item = Term> {
    let rows = sorted.len();
    let curve = Term::curve(column, &sorted, (rows / ROWS_A_PIECE).clamp(2, MOST_PIECES));
    sorted.dedup();
    let is_label = (MOST_INDICATORS + 2..=MOST_LABELS.min(rows / ROWS_A_LABEL)).contains(&sorted.len());
    [curve].into_iter().chain(is_label.then(|| Term::levels(column, sorted)))
}

fn indicators(kinds: &[Column]) -> Vec<usize> {
    let wanted = |kind: &Column| match *kind {
        Column::Number { .. } => 0,
        Column::Category { levels: ..=2, .. } => 1,
        Column::Category { levels: levels @ ..=MOST_INDICATORS, .. } => levels,
        Column::Category { .. } => MOST_INDICATORS / 2,
    };
    let mut counts: Vec<usize> = kinds.iter().map(wanted).collect();
    let mut order: Vec<usize> = (0..kinds.len()).collect();
    order.sort_by_key(|&column| if let Column::Category { levels, .. } = kinds[column] { levels } else { 0 });
    let mut room = ROOM_FOR_INPUTS.saturating_sub(kinds.len());
    for column in order {
        match room.checked_sub(counts[column].saturating_sub(1)) {
            Some(left) => room = left,
            None => counts[column] = 0,
        }
    }
    counts
}
