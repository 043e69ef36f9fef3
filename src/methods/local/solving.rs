//! Solves each expert as it is packed. The same factorisation predicts the held-out rows without themselves.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, LargeBinaryArray, LargeStringArray};
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef};
use dgp_math::internal::{Blend, Family, InstructionSet, Laplace, Router, Solver, extend_with_floats};
use dgp_math::{Expert, Hyperparameters, Posterior, Prediction, Rule};
use serde::{Deserialize, Serialize};

use super::scoring::{Constants, RouterFile};
use crate::Result;
use crate::dataflow::{Port, Step, schema_of};
use crate::model::{Blob, Residual, StoredKernel};
use crate::predict::miscounted;
use crate::storage::Location;

/// How the experts of classes or counts are solved.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Modes {
    pub(super) family: Family,
    pub(super) functions: usize,
    /// Whether the expert is stored as its sites, and scores with its full variance.
    pub(super) keeps_sites: bool,
}

/// The held-out rows that one expert scores.
#[derive(Default)]
struct Routed {
    rows: Vec<usize>,
    weights: Vec<f64>,
}

/// The held-out rows, and the experts that scoring would send them to.
pub(super) struct HeldOut {
    rows: Expert,
    blend: Blend,
    modes: Option<Modes>,
    /// How many of the first are predicted with the variances of the latent function too, which costs far more.
    latent_rows: usize,
    by_expert: BTreeMap<usize, Routed>,
}

/// What one expert says of them.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Trial {
    expert: usize,
    jittered: bool,
    /// For each part and row, the terms of the blend, and then those for the latent function.
    terms: [Vec<f64>; 2],
}

impl HeldOut {
    pub(super) fn new(
        rows: Expert,
        router: &Router,
        Constants { routing, blend }: Constants,
        modes: Option<Modes>,
        latent_rows: usize,
    ) -> Self {
        let (mut by_expert, mut point) = (BTreeMap::<_, Routed>::new(), Vec::new());
        for row in 0..rows.rows() {
            point.clear();
            extend_with_floats(&mut point, &rows.x()[row * rows.dims()..][..rows.dims()]);
            for (expert, weight) in routing.weigh(router, &point) {
                let routed = by_expert.entry(expert).or_default();
                routed.rows.push(row);
                routed.weights.push(weight);
            }
        }
        Self { rows, blend, modes, latent_rows: if modes.is_none() { latent_rows } else { 0 }, by_expert }
    }

    /// Those of an expert's `rows` that want the latent function.
    fn with_latent<'a>(&self, rows: &'a [usize]) -> &'a [usize] {
        &rows[..rows.partition_point(|row| *row < self.latent_rows)]
    }

    /// The trial of an expert. `packed` takes its solution, if that is wanted.
    pub(super) fn solve(
        &self,
        expert: usize,
        parts: &[Expert],
        theta: &Hyperparameters,
        mut packed: Option<&mut Vec<u8>>,
    ) -> Result<Trial> {
        let (set, blend, nothing) = (InstructionSet::best(), self.blend, Routed::default());
        let Routed { rows, weights } = self.by_expert.get(&expert).unwrap_or(&nothing);
        let (queries, mut trial) = (self.rows.subset(rows), Trial { expert, ..Default::default() });
        for part in parts {
            let (mut predictions, mut further, mut in_full) = (Vec::new(), Vec::new(), None);
            if let Some(modes) = self.modes {
                (predictions, further) =
                    self.solve_modes(modes, part, theta, &queries, packed.as_deref_mut())?;
            } else {
                let mut solver = Solver::new(set, part, theta)?;
                if let Some(packed) = &mut packed {
                    solver.solved().write(packed);
                    trial.jittered |= solver.posterior().jittered();
                }
                if !rows.is_empty() {
                    solver.leave_out_held();
                    predictions = solver.solved().predict(set, theta, &blend, queries.x(), rows.len())?;
                    let count = self.with_latent(rows).len();
                    let x = &queries.x()[..count * queries.dims()];
                    in_full =
                        (count > 0).then(|| solver.posterior().predict_for(&blend, x, count)).transpose()?;
                }
            }
            for (terms, spreads) in trial.terms.iter_mut().zip([&predictions].into_iter().chain(&in_full)) {
                add(terms, &blend.terms_with(theta, (&predictions, &further), spreads, weights, parts.len()));
            }
        }
        Ok(trial)
    }

    /// Predicts the `queries` by the mode without the held-out rows, and gives the further functions' means too.
    fn solve_modes(
        &self,
        Modes { family, keeps_sites, .. }: Modes,
        part: &Expert,
        theta: &Hyperparameters,
        queries: &Expert,
        packed: Option<&mut Vec<u8>>,
    ) -> Result<(Vec<Prediction>, Vec<f64>)> {
        let (laplace, rest) = (|rows: &Expert| Laplace::new(family, rows, theta), part.without_held());
        match packed {
            Some(packed) if keeps_sites => laplace(part)?.sites()?.write(packed),
            Some(packed) => laplace(part)?.solved()?.write(packed),
            None => {}
        }
        let in_full = |sites: &Expert| {
            Ok((Posterior::new(sites, theta)?.predict(queries.x(), queries.rows())?, Vec::new()))
        };
        match (queries.rows(), rest.rows()) {
            (0, _) => Ok(Default::default()),
            (_, 0) => in_full(&Expert::default()),
            _ if keeps_sites => in_full(&laplace(&rest)?.sites()?),
            (rows, _) => Ok(laplace(&rest)?.solved()?.predict_all(
                InstructionSet::best(),
                theta,
                &self.blend,
                queries.x(),
                rows,
            )?),
        }
    }

    /// Combines the experts' trials.
    pub(super) fn residuals(&self, all: Vec<Trial>, theta: &Hyperparameters) -> Result<Vec<Residual>> {
        let mut trials = HashMap::new();
        for trial in all {
            if trials.insert(trial.expert, trial).is_some() {
                return Err(miscounted());
            }
        }
        if trials.values().any(|trial| trial.jittered) {
            log::warn!("an expert's matrix needed jitter to factorise; the noise is very small");
        }
        let mut totals = vec![[Vec::new(), Vec::new()]; self.rows.rows()];
        for (&expert, Routed { rows, .. }) in &self.by_expert {
            // A cell that has no rows was never packed, and knows the prior.
            let trial = match trials.remove(&expert) {
                Some(trial) => trial,
                None => self.solve(expert, &[Expert::default()], theta, None)?,
            };
            for (kind, terms) in trial.terms.iter().enumerate().filter(|(_, terms)| !terms.is_empty()) {
                let rows = [rows, self.with_latent(rows)][kind];
                rows.iter()
                    .zip(terms.chunks(terms.len() / rows.len()))
                    .for_each(|(&row, terms)| add(&mut totals[row][kind], terms));
            }
        }
        let residual = |([usual, latent], &target): (&[Vec<f64>; 2], &f64)| {
            let for_latent = (!latent.is_empty()).then(|| Rule::Local.root(theta, latent)).transpose()?;
            Ok(Residual {
                further: Blend::further_means(theta.signal_std(), usual),
                ..Residual::new(target, Rule::Local.root(theta, usual)?, for_latent)
            })
        };
        totals.iter().zip(self.rows.y()).map(residual).collect()
    }
}

fn add(totals: &mut Vec<f64>, terms: &[f64]) {
    totals.resize(terms.len(), 0.0);
    totals.iter_mut().zip(terms).for_each(|(total, term)| *total += term);
}

/// Replaces each packed expert by its solution, and remarks on its trial.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SolveExperts {
    pub(super) kernel: StoredKernel,
    pub(super) constants: Constants,
    pub(super) modes: Option<Modes>,
    pub(super) router: RouterFile,
    /// With its folder.
    pub(super) held_out: (Location, Blob),
    pub(super) latent_rows: usize,
}

impl Step for SolveExperts {
    const NAME: &str = "SolveExperts";
    const INPUT_ORDER: &[&str] = &["expert_id"];

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        schema_of([
            ("expert_id", DataType::Int64),
            ("expert", DataType::LargeBinary),
            ("remark", DataType::LargeUtf8),
        ])
    }

    fn output_order(&self) -> Vec<String> {
        vec!["expert_id".to_string()]
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let (theta, router) = (self.kernel.checked()?, self.router.load(&port.runtime).await?);
        let packed = self.held_out.1.read(&port.runtime, &self.held_out.0).await?;
        port.hold(packed.len());
        let queries = Expert::read_all(&packed)?.swap_remove(0);
        let held_out = HeldOut::new(queries, &router, self.constants, self.modes, self.latent_rows);
        drop(packed);
        while let Some(batch) = port.next().await? {
            for row in 0..batch.num_rows() {
                let expert = batch["expert_id"].as_primitive::<Int64Type>().value(row) as usize;
                let parts = Expert::read_all(batch["expert"].as_binary::<i64>().value(row))?;
                let mut solved = Vec::new();
                let trial = held_out.solve(expert, &parts, &theta, Some(&mut solved))?;
                let is_of_note = trial.jittered || held_out.by_expert.contains_key(&expert);
                let remark = is_of_note.then(|| serde_json::to_string(&trial)).transpose()?;
                let columns = vec![
                    batch["expert_id"].slice(row, 1),
                    Arc::new(LargeBinaryArray::from_iter_values([solved])),
                    Arc::new(LargeStringArray::from(vec![remark])),
                ];
                port.emit(columns).await?;
            }
        }
        Ok(())
    }
}
