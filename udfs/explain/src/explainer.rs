//! A surrogate of a model: a function of each feature alone, and [`Interactions`] of those that have any.

use std::ops::Range;

use dgp_math::Error;
use dgp_math::internal::{Reader, extend_with_count, extend_with_floats, floats, map_on_threads};
use dgp_tabular::{Additive, Backfit, Columns, Input, Inputs, Shape, Table, Term, mean, root_mean_square};
use serde::{Deserialize, Serialize};

use crate::hybrids::{Hybrids, Layout};
use crate::interactions::{Interactions, MOST_FEATURES};
use crate::remainder::Remainder;

const TAG: &[u8; 4] = b"GPXP";
/// The two parts take turns at fitting what the other leaves, so many times.
const ROUNDS: usize = 3;
/// In the outputs' variance. A feature that moves what is left by less interacts with none.
const NEGLIGIBLE: f64 = 1e-5;

/// With up to this many features, a larger surrogate comes nearer if the usual one misses by this many deviations.
const FEW_FEATURES: usize = 5;
const LARGE_MISS: f64 = 0.08;

/// Why one output of a row is what it is.
pub struct Reasons {
    /// The output's mean over the real rows.
    pub baseline: f64,
    /// One a feature. With the baseline they add up to the output.
    pub contributions: Vec<f64>,
    /// The part of them that the surrogate missed, in the outputs' standard deviations.
    pub miss: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Explainer {
    owners: Vec<Option<usize>>,
    baselines: Vec<f64>,
    /// The surrogate is of the outputs less their baselines, in this unit.
    unit: f64,
    /// For each output. Each effect averages zero over the real rows.
    alone: Vec<Additive>,
    together: Option<Interactions>,
    remainder: Remainder,
}

fn less(left: &[f64], right: &[f64]) -> Vec<f64> {
    left.iter().zip(right).map(|(left, right)| left - right).collect()
}

/// The outputs' deviation over the first `rows`, or else over all. No square of theirs is taken, as it could overflow.
fn deviation(outputs: &[Vec<f64>], rows: usize) -> f64 {
    let largest = outputs.iter().flatten().fold(f64::MIN_POSITIVE, |most, value| value.abs().max(most));
    let over = |rows: usize| {
        let of_output =
            |output: &Vec<f64>| root_mean_square(output.iter().take(rows).map(|value| value / largest));
        outputs.iter().map(of_output).fold(0.0, f64::max)
    };
    largest * [over(rows), over(usize::MAX)].into_iter().find(|deviation| *deviation > 1e-6).unwrap_or(1.0)
}

/// The features that move the misses most, by their `sensitivities`, each with its run of the inputs.
fn interacting(
    layout: &Layout,
    (columns, table): (&Columns, &Table),
    alone: &Additive,
    sensitivities: &[f64],
) -> (Vec<(usize, Range<usize>)>, Inputs) {
    let mut ranked =
        Vec::from_iter((0..layout.features).filter(|&feature| sensitivities[feature] > NEGLIGIBLE));
    ranked.sort_by(|&a, &b| sensitivities[b].total_cmp(&sensitivities[a]));
    let mut offered = columns.inputs(table, alone, true, false);
    // Under a transform or a link, what features do together is smooth in what each does alone.
    for (effect, own) in alone.effects.iter().enumerate().filter(|(_, own)| own.term.shape == Shape::Curve) {
        let spread = root_mean_square(table.column(own.term.column).map(|value| own.at(value)));
        offered.extend((spread > 1e-3).then_some(Input::Effect { column: own.term.column, effect, spread }));
    }
    let (mut features, mut inputs) = (Vec::new(), Vec::new());
    for feature in ranked {
        let is_own =
            |input: &&Input| input.column().and_then(|column| layout.owners[column]) == Some(feature);
        let own = Vec::from_iter(offered.iter().filter(is_own).cloned());
        if !own.is_empty() && features.len() < MOST_FEATURES {
            features.push((feature, inputs.len()..inputs.len() + own.len()));
            inputs.extend(own);
        }
    }
    (features, Inputs::new(inputs, alone))
}

impl Explainer {
    /// `answers` has the model's outputs for each row of the `hybrids`.
    pub fn fit(layout: &Layout, hybrids: &Hybrids, answers: &Table) -> Result<Self, Error> {
        if answers.cells.iter().any(|answer| !answer.is_finite()) {
            return Err(Error::Invalid("the model's predictions are too large to explain".into()));
        }
        let (table, real) = (&hybrids.table, hybrids.table.select(0..hybrids.real));
        let baselines = Vec::from_iter((0..answers.width).map(|at| mean(answers.column(at).take(real.rows))));
        let centred =
            |(at, baseline): (usize, &f64)| answers.column(at).map(|answer| answer - baseline).collect();
        let mut outputs: Vec<Vec<f64>> = baselines.iter().enumerate().map(centred).collect();
        let unit = deviation(&outputs, real.rows);
        outputs.iter_mut().flatten().for_each(|output| *output /= unit);

        let fitted = table.select(0..hybrids.fitted);
        let columns = Columns::new(&fitted, layout.columns.clone());
        let mut terms =
            Vec::from_iter(columns.terms.iter().filter(|term| layout.owners[term.column].is_some()).cloned());
        let curves =
            Vec::from_iter(terms.iter().filter(|term| term.shape == Shape::Curve).map(|term| term.column));
        if let Some(pieces) = hybrids.effort.fine_pieces {
            terms
                .extend(curves.into_iter().map(|column| Term::curve(column, &fitted.sorted(column), pieces)));
        }
        let backfit = Backfit::new(&terms, &fitted);
        // Each output's additive fit, and what that leaves of it at every row.
        let fit_alone = |targets: &[Vec<f64>]| -> (Vec<Additive>, Vec<Vec<f64>>) {
            let one = |at: usize| {
                let fit = backfit.fit(&targets[at][..fitted.rows]).without_variances();
                let left =
                    table.each_row().zip(&outputs[at]).map(|(row, output)| output - fit.at(row)).collect();
                (fit, left)
            };
            map_on_threads(targets.len(), 1, |run| run.map(one).collect()).into_iter().unzip()
        };
        let (mut alone, mut misses) = fit_alone(&outputs);

        let spreads = Vec::from_iter(outputs.iter().map(|output| root_mean_square(output.iter().copied())));
        let widest = (0..spreads.len()).max_by(|&a, &b| spreads[a].total_cmp(&spreads[b])).unwrap_or(0);
        let (features, inputs) =
            interacting(layout, (&columns, &fitted), &alone[widest], &hybrids.sensitivities(&misses));
        let mut together = None;
        if features.len() > 1 {
            let (mut interactions, basis) = Interactions::place(features, inputs, hybrids, &misses)?;
            let mut joint: Vec<Vec<f64>> = Vec::new();
            for round in 0..ROUNDS {
                if round > 0 {
                    (alone, misses) =
                        fit_alone(&Vec::from_iter(outputs.iter().zip(&joint).map(|(a, b)| less(a, b))));
                }
                (interactions.heights, joint) = misses.iter().map(|left| basis.fit(left)).unzip();
            }
            misses = misses.iter().zip(&joint).map(|(a, b)| less(a, b)).collect();
            interactions.average_over(&real);
            together = Some(interactions);
        }
        for effect in alone.iter_mut().flat_map(|fit| &mut fit.effects) {
            let usual = mean(real.column(effect.term.column).map(|value| effect.at(value)));
            effect.weights.iter_mut().for_each(|weight| *weight -= usual);
        }
        let remainder = Remainder::new(&fitted, &layout.columns, hybrids, [&outputs, &misses]);
        Ok(Self { owners: layout.owners.clone(), baselines, unit, alone, together, remainder })
    }

    /// Whether [`crate::Effort::THOROUGH`] is worth its time.
    pub fn wants_more_effort(&self) -> bool {
        (2..=FEW_FEATURES).contains(&self.remainder.features()) && self.remainder.usual > LARGE_MISS
    }

    /// For a row of values, whose `output` the model gives as `answer`.
    pub fn explain(&self, values: &[f64], output: usize, answer: f64) -> Reasons {
        let (row, baseline) = (self.remainder.within_range(values), self.baselines[output]);
        let mut contributions = vec![0.0; self.remainder.features()];
        for effect in &self.alone[output].effects {
            if let Some(feature) = self.owners[effect.term.column] {
                contributions[feature] += effect.at(row.cells[effect.term.column]);
            }
        }
        if let Some(together) = &self.together {
            together.explain(&row, output, &mut contributions);
        }
        let miss = (answer - baseline) / self.unit - contributions.iter().sum::<f64>();
        self.remainder.share_out(values, miss, &mut contributions);
        contributions.iter_mut().for_each(|contribution| *contribution *= self.unit);
        Reasons { baseline, contributions, miss }
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>, Error> {
        let json = serde_json::to_vec(self).map_err(|error| Error::Invalid(error.to_string()))?;
        let mut bytes = TAG.to_vec();
        extend_with_count(&mut bytes, json.len());
        bytes.extend(json);
        self.together.iter().for_each(|together| extend_with_floats(&mut bytes, &together.absent));
        Ok(bytes)
    }

    /// Of bytes that this build made.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(bytes, TAG, "an explainer")?;
        let length = reader.count()?;
        let mut explainer: Self =
            serde_json::from_slice(reader.take(length, 1)?).map_err(|_| reader.malformed())?;
        explainer.together.iter_mut().for_each(|together| together.absent = floats(reader.rest()).collect());
        Ok(explainer)
    }
}
