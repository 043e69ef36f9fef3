//! The study of a table of classes or counts, with its global parts.

use std::sync::Arc;

use dgp_math::internal::{Combined, Family, InstructionSet, Laplace, SolvedExpert};
use dgp_math::{Expert, Hyperparameters};
use dgp_tabular::{Additive, Generalised, HeldRow, Input, Inputs, Outcomes, Shape, Table, Term, mean};

use super::super::passes::{Response, Targets, fit_to_all};
use super::super::shuffled::Shuffled;
use super::super::study::{Study, Values, each, ranks};
use crate::Result;
use crate::features::Encoder;
use crate::methods::local::scoring::Constants;
use crate::model::{Choice, GlobalParts, Residual, Role};
use crate::train::{Rows, Run};

/// All the functions together have at most about this many weights for the levels of one column.
const MOST_LEVELS: usize = 32_768;
/// With fewer rows on a side, a fold's fit does not start from one that has seen them.
const FEWEST_FOR_WARM: usize = 500;
/// Newton's steps over a whole table, and the most that one moves a weight.
const STEPS_OVER_ALL: usize = 2;
const REACH: f64 = 2.0;

pub(super) struct Problem {
    pub(super) study: Arc<Study>,
    pub(super) family: Family,
    /// For each latent function, its value at the overall share or rate.
    overall: Vec<f64>,
    /// Empty if there is to be no global part.
    terms: Vec<Term>,
    /// The function whose effects stand for the levels of a category among the inputs.
    leading: usize,
}

/// What a choice makes of the rows, before the experts see them.
#[derive(Clone)]
pub(super) struct Design {
    pub(super) inputs: Inputs,
    pub(super) global_parts: GlobalParts,
    /// From which the targets are measured.
    origin: f64,
}

impl Problem {
    /// `is_centred` says that the latent prior mean is zero.
    pub(super) fn new(
        encoder: Encoder,
        mut rows: Values,
        family: Family,
        learns: bool,
        is_centred: bool,
    ) -> Self {
        if rows.unit_count() == rows.table.rows {
            // Then each fold has its share of every class.
            rows.units = ranks(
                rows.targets.iter().map(|target| target.to_bits()).zip(rows.keys.iter().copied()).collect(),
            );
        }
        let means = &encoder.observation.means[usize::from(encoder.observation.means.len() == 2)..];
        let overall =
            Vec::from_iter(means.iter().map(|&mean| if is_centred { 0.0 } else { family.link(mean) }));
        let leading = (0..means.len()).max_by(|&a, &b| means[a].total_cmp(&means[b])).unwrap_or(0);
        let study = Study::new(encoder, rows, learns);
        let mut terms = if learns { study.columns.terms.clone() } else { Vec::new() };
        terms
            .iter_mut()
            .filter(|term| term.shape == Shape::Levels)
            .for_each(|term| term.points.truncate(MOST_LEVELS / overall.len()));
        Self { study, family, overall, terms, leading }
    }

    pub(super) fn functions(&self) -> usize {
        self.overall.len()
    }

    fn origin(&self) -> f64 {
        self.study.encoder.target.seen().restore(0.0)
    }

    fn outcomes(&self, rows: &Values, function: usize) -> Outcomes {
        Outcomes {
            y: rows
                .targets
                .iter()
                .map(|y| Family::outcome(self.origin() + y, function, self.functions()))
                .collect(),
            weights: rows.weights(),
            offsets: rows.notes.iter().map(|[_, exposure]| exposure.ln()).collect(),
        }
    }

    /// Each function's global part on each of some `sets` of rows. A fit to `all` the study may speed that up.
    pub(super) fn fit(&self, sets: &[Vec<usize>], all: Option<&[Generalised]>) -> Vec<Vec<Generalised>> {
        let (sets, count) =
            (Vec::from_iter(sets.iter().map(|rows| self.study.rows.select(rows))), self.functions());
        let fit = |task: usize| {
            let (rows, function) = (&sets[task / count], task % count);
            let outcomes = self.outcomes(rows, function);
            let zeros = outcomes.y.iter().filter(|y| **y == 0.0).count();
            let fewest = (rows.table.rows - zeros).min(if self.family == Family::Bernoulli {
                zeros
            } else {
                usize::MAX
            });
            let start = all.filter(|_| fewest >= FEWEST_FOR_WARM).map(|all| all[function].clone());
            let start = start.unwrap_or(Generalised::constant(self.family, self.overall[function]));
            if self.terms.is_empty() { start } else { start.fit(&self.terms, &rows.table, &outcomes) }
        };
        each(sets.len() * count, fit).chunks(count).map(Vec::from).collect()
    }

    /// Carries the study's `fits` over to all the rows whose keys are `held_below` or more.
    pub(super) async fn fit_to_all(
        &self,
        run: &Run<'_>,
        rows: &Rows,
        held_below: i64,
        fits: &mut [Generalised],
    ) -> Result<()> {
        for (function, fit) in fits.iter_mut().enumerate().filter(|_| !self.terms.is_empty()) {
            if fit.part.effects.is_empty() {
                // The study lacks this class, which is too rare for a global part.
                continue;
            }
            let usual = mean(fit.sites(&self.study.rows.table, &self.outcomes(&self.study.rows, function)).1);
            for _ in 0..STEPS_OVER_ALL {
                let around = Generalised { part: fit.part.clone().without_variances(), ..*fit };
                let sites = Response::Sites {
                    around,
                    function: [function, self.functions()],
                    origin: self.origin(),
                    usual,
                };
                let whole = fit_to_all(run, rows, held_below, sites, fit.part.clone()).await?;
                fit.part = fit.part.towards(whole, |step| step.clamp(-REACH, REACH));
            }
        }
        Ok(())
    }

    pub(super) fn inputs(&self, choice: Choice, fits: &[Generalised]) -> Vec<Input> {
        let with_summary = choice.global_part == Role::Whole && self.functions() == 1;
        self.study.columns.inputs(
            &self.study.rows.table,
            &fits[self.leading].part,
            choice.warped,
            with_summary,
        )
    }

    pub(super) fn design(&self, inputs: &[Input], role: Role, fits: &[Generalised]) -> Design {
        let part = |fit: &Generalised| {
            if fits.len() == 1 { fit.part.clone() } else { fit.part.clone().without_variances() }
        };
        let mut summary = fits[self.leading].part.clone();
        if summary.effects.is_empty() {
            // These rows lack the class, but the inputs may name its effects.
            summary = Additive::flat(&self.terms);
        }
        Design {
            inputs: Inputs::new(inputs.to_vec(), &summary),
            global_parts: GlobalParts {
                overall: self.overall.clone(),
                parts: fits.iter().map(part).collect(),
                share: role.share(),
            },
            origin: self.origin(),
        }
    }
}

impl Design {
    pub(super) fn dims(&self) -> usize {
        self.inputs.list.len()
    }

    pub(super) fn targets(&self) -> Targets {
        Targets::Outcomes { origin: self.origin, global_parts: self.global_parts.clone() }
    }

    /// With points that have the inputs, the weight and the prior means.
    pub(super) fn expert(&self, rows: &Values) -> Result<Expert> {
        let (x, y) = self.targets().points(&self.inputs, &rows.table, &rows.notes, &rows.targets);
        Ok(Expert::new(self.dims() + 1 + self.global_parts.parts.len(), x, y)?)
    }

    /// Of `rows`, each with what the experts said of it.
    pub(super) fn held_rows(
        &self,
        rows: &Values,
        said: impl IntoIterator<Item = (Combined, Vec<f64>)>,
    ) -> Vec<HeldRow> {
        let held = |(row, (prediction, further)): (usize, (Combined, Vec<f64>))| HeldRow {
            latent: self.global_parts.latent(rows.table.row(row), &prediction, &further),
            y: self.origin + rows.targets[row],
            weight: rows.notes[row][0],
            exposure: rows.notes[row][1],
            shuffled: Vec::new(),
        };
        said.into_iter().enumerate().map(held).collect()
    }

    /// The same from the `residuals` of the rows and of their `shuffled` copies.
    pub(super) fn shuffled_rows(
        &self,
        rows: &Values,
        shuffled: &Shuffled,
        mut residuals: Vec<Residual>,
    ) -> Vec<HeldRow> {
        let copies = shuffled.split_off(&mut residuals, |values, copy| {
            self.global_parts.latent(values, &copy.belief.prediction, &copy.further)
        });
        let held =
            self.held_rows(rows, residuals.into_iter().map(|row| (row.belief.prediction, row.further)));
        held.into_iter().zip(copies).map(|(row, shuffled)| HeldRow { shuffled, ..row }).collect()
    }
}

/// One expert, which stands in for a model's.
pub(super) struct Lone<'a> {
    design: &'a Design,
    theta: &'a Hyperparameters,
    solved: SolvedExpert,
}

impl<'a> Lone<'a> {
    pub(super) fn new(
        family: Family,
        design: &'a Design,
        rows: &Values,
        theta: &'a Hyperparameters,
    ) -> Result<Self> {
        Ok(Self { design, theta, solved: Laplace::new(family, &design.expert(rows)?, theta)?.solved()? })
    }

    /// For each row, the first function's prediction and the others' means.
    pub(super) fn predict(&self, table: &Table) -> Result<Vec<(Combined, Vec<f64>)>> {
        let blend = Constants::new(false).of_laplace(self.design.global_parts.parts.len()).blend;
        let (x, theta) = (self.design.inputs.points(table), self.theta);
        let (first, further) =
            self.solved.predict_all(InstructionSet::best(), theta, &blend, &x, table.rows)?;
        let of_row = |(row, own): (usize, dgp_math::Prediction)| {
            let unexplained = own.variance / theta.signal_std().powi(2);
            let prediction =
                Combined { mean: own.mean, latent_variance: own.variance, noise_variance: 0.0, unexplained };
            (prediction, further.iter().skip(row * blend.further).take(blend.further).copied().collect())
        };
        Ok(first.into_iter().enumerate().map(of_row).collect())
    }
}

/// Makes the weights 1 on average: a row is one piece of evidence, however many it stands for.
pub(super) fn with_relative_weights(mut rows: Vec<HeldRow>) -> Vec<HeldRow> {
    let usual = mean(rows.iter().map(|row| row.weight));
    rows.iter_mut().for_each(|row| row.weight /= usual);
    rows
}
