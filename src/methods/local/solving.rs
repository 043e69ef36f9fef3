//! Solves each expert as it is packed. The same factorisation predicts the held-out rows without themselves.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, LargeBinaryArray, LargeStringArray};
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef};
use dgp_math::internal::{Blend, InstructionSet, Router, Solver, extend_with_floats};
use dgp_math::{Expert, Hyperparameters, Rule};
use serde::{Deserialize, Serialize};

use super::scoring::{Constants, RouterFile};
use crate::Result;
use crate::dataflow::{Port, Step, schema_of};
use crate::model::{Blob, Residual, StoredKernel};
use crate::predict::miscounted;
use crate::storage::Location;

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
    by_expert: BTreeMap<usize, Routed>,
}

/// What one expert says of them.
#[derive(Default, Serialize, Deserialize)]
struct Trial {
    expert: usize,
    jittered: bool,
    /// For each part and row, the terms of the blend, and then those for the latent function.
    terms: [Vec<f64>; 2],
}

impl HeldOut {
    pub(super) fn new(rows: Expert, router: &Router, Constants { routing, blend }: Constants) -> Self {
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
        Self { rows, blend, by_expert }
    }

    /// The solved expert, packed, and its trial.
    fn solve(&self, expert: usize, parts: &[Expert], theta: &Hyperparameters) -> Result<(Vec<u8>, Trial)> {
        let (set, blend, dims) = (InstructionSet::best(), self.blend, self.rows.dims());
        let (mut packed, mut trial) = (Vec::new(), Trial { expert, ..Default::default() });
        for part in parts {
            let mut solver = Solver::new(set, part, theta)?;
            solver.solved().write(&mut packed);
            trial.jittered |= solver.posterior().jittered();
            let Some(Routed { rows, weights }) = self.by_expert.get(&expert) else { continue };
            let x: Vec<f64> =
                rows.iter().flat_map(|row| &self.rows.x()[row * dims..][..dims]).copied().collect();
            solver.leave_out_held();
            let predictions = solver.solved().predict(set, theta, &blend, &x, rows.len())?;
            let in_full = solver.posterior().predict_for(&blend, &x, rows.len())?;
            for (terms, spreads) in trial.terms.iter_mut().zip([&predictions, &in_full]) {
                let new = blend.terms_with(theta, &predictions, spreads, weights, parts.len());
                add(terms, &new);
            }
        }
        Ok((packed, trial))
    }

    /// Combines the remarks of [`SolveExperts`].
    pub(super) fn residuals(&self, remarks: &[String], theta: &Hyperparameters) -> Result<Vec<Residual>> {
        let mut trials = HashMap::new();
        for remark in remarks {
            let trial: Trial = serde_json::from_str(remark)?;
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
                None => self.solve(expert, &[Expert::default()], theta)?.1,
            };
            for (kind, terms) in trial.terms.iter().enumerate() {
                rows.iter()
                    .zip(terms.chunks(terms.len() / rows.len()))
                    .for_each(|(&row, terms)| add(&mut totals[row][kind], terms));
            }
        }
        let residual = |([usual, latent], &target): (&[Vec<f64>; 2], &f64)| {
            Ok(Residual {
                target,
                prediction: Rule::Local.root(theta, usual)?,
                for_latent: Rule::Local.root(theta, latent)?,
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
    pub(super) router: RouterFile,
    /// With its folder.
    pub(super) held_out: (Location, Blob),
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
        let held_out = HeldOut::new(Expert::read_all(&packed)?.swap_remove(0), &router, self.constants);
        drop(packed);
        while let Some(batch) = port.next().await? {
            for row in 0..batch.num_rows() {
                let expert = batch["expert_id"].as_primitive::<Int64Type>().value(row) as usize;
                let parts = Expert::read_all(batch["expert"].as_binary::<i64>().value(row))?;
                let (solved, trial) = held_out.solve(expert, &parts, &theta)?;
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
