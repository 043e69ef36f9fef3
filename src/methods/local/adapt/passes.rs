//! The passes over all the rows' values: holding out groups, fitting the global part, and making the points.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array, Int64Array, LargeBinaryArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type, SchemaRef};
use datafusion::logical_expr::{ident, lit};
use dgp_math::Expert;
use dgp_math::internal::{Family, RowNoise, floats, mix};
use dgp_tabular::{Additive, Generalised, Inputs, Refit, Table, Trust};
use serde::{Deserialize, Serialize};

use super::study::picked;
use crate::Result;
use crate::dataflow::{Call, Port, Step, schema_of};
use crate::features::{Encoder, Transform, packed_points, with_notes};
use crate::methods::local::tune::tree;
use crate::model::{GlobalPart, GlobalParts};
use crate::train::{Rows, Run, packed, rows_schema, sum_up};

fn numbers(batch: &RecordBatch) -> impl Iterator<Item = f64> {
    batch["point"].as_binary::<i32>().iter().flatten().flat_map(floats)
}

fn targets(batch: &RecordBatch) -> &[f64] {
    batch["y"].as_primitive::<Float64Type>().values()
}

fn keys(batch: &RecordBatch) -> &[i64] {
    batch["key"].as_primitive::<Int64Type>().values()
}

/// Where a row of values has its notes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Noted(Option<usize>);

impl Noted {
    pub(super) fn of(encoder: &Encoder) -> Self {
        Self((encoder.observation.note_count() > 0).then(|| encoder.width()))
    }

    fn note(self, values: &[f64]) -> Option<[f64; 2]> {
        self.0.map(|at| [values[at], values[at + 1]])
    }
}

/// What a global part is fitted to.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Response {
    Number(Transform, Trust),
    /// The sites of one latent function of several, near a fit. Their weights are divided by the `usual` one.
    Sites {
        around: Generalised,
        function: [usize; 2],
        origin: f64,
        usual: f64,
    },
}

impl Response {
    /// A row's target, and any weight.
    fn of(&self, values: &[f64], y: f64, note: Option<[f64; 2]>) -> (f64, Option<f64>) {
        match self {
            Self::Number(transform, trust) => {
                (transform.apply_to_measured(y), note.map(|note| trust.of(note)))
            }
            Self::Sites { around, function: [own, all], origin, usual } => {
                let [weight, exposure] = note.unwrap_or([1.0; 2]);
                let (target, weight) =
                    around.site(values, Family::outcome(origin + y, *own, *all), weight, exposure.ln());
                (target, Some(weight / usual))
            }
        }
    }
}

/// Fits the terms of `start`, a sample's fit, to all the rows whose keys are `held_below` or more.
pub(super) async fn fit_to_all(
    run: &Run<'_>,
    rows: &Rows,
    held_below: i64,
    response: Response,
    start: Additive,
) -> Result<Additive> {
    let totals = async |part: &Additive, with_targets: bool| -> Result<Vec<f64>> {
        let pack = PackValues {
            dims: rows.dims,
            noted: Noted::of(&run.profile.encoder),
            response: response.clone(),
            with_targets,
        };
        let flow = rows.scan(run.runner).await?.filter(ident("key").gt_eq(lit(held_below)))?.step(pack)?;
        let call = Call::gp("sums", "gp_additive", vec![ident("rows"), lit(serde_json::to_string(part)?)]);
        Ok(sum_up(run.runner, flow, call, tree(run)).await?.totals()?)
    };
    let start = start.without_variances();
    let first = totals(&start, true).await?;
    let noise = if let Response::Sites { usual, .. } = response { Some(usual.recip()) } else { None };
    let mut refit = Refit::new(start, &first, noise);
    while let Some((part, with_targets)) = refit.question() {
        refit.answer(&totals(&part, with_targets).await?);
    }
    Ok(refit.finish())
}

/// Packs each batch into one value. The sums are exact, so it does not matter which rows meet.
#[derive(Serialize, Deserialize)]
pub(super) struct PackValues {
    dims: usize,
    noted: Noted,
    response: Response,
    /// Otherwise they are zero.
    with_targets: bool,
}

impl Step for PackValues {
    const NAME: &str = "PackValues";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        schema_of([("expert_id", DataType::Int64), ("rows", DataType::LargeBinary)])
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let (x, mut y, mut noise) = (Vec::from_iter(numbers(&batch)), Vec::new(), Vec::new());
            let table = Table::unpack(batch.num_rows(), self.dims, x.iter().copied());
            for (values, &measured) in table.each_row().zip(targets(&batch)) {
                let (target, weight) = self.response.of(values, measured, self.noted.note(values));
                y.push(if self.with_targets { target } else { 0.0 });
                noise.extend(weight.map(|weight| RowNoise { weight, known: 0.0 }));
            }
            let rows = Expert::new(self.dims, x, y)?.with_noise(noise)?;
            port.emit(vec![
                Arc::new(Int64Array::from_value(0, 1)),
                Arc::new(LargeBinaryArray::from_iter_values([packed(&rows)])),
            ])
            .await?;
        }
        Ok(())
    }
}

/// Moves the keys of the groups up to `last_group` below `held_below`, and all others above it.
#[derive(Serialize, Deserialize)]
pub(super) struct HoldOutGroups {
    pub(super) last_group: f64,
    pub(super) held_below: i64,
}

impl Step for HoldOutGroups {
    const NAME: &str = "HoldOutGroups";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        rows_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let moved = keys(&batch).iter().zip(batch["point"].as_binary::<i32>().iter().flatten()).map(
                |(&key, point)| {
                    let is_held = floats(point).last().is_some_and(|group| group <= self.last_group);
                    let (start, span) = if is_held {
                        (0, self.held_below)
                    } else {
                        (self.held_below, i64::MAX - self.held_below)
                    };
                    start + ((i128::from(key) * i128::from(span)) >> 63) as i64
                },
            );
            let moved = Arc::new(Int64Array::from_iter_values(moved));
            port.emit(vec![moved, Arc::clone(&batch["point"]), Arc::clone(&batch["y"])]).await?;
        }
        Ok(())
    }
}

/// What the experts get beside a row's inputs.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Targets {
    /// What the global part leaves, and any noise of the row.
    Left { transform: Transform, global_part: GlobalPart },
    /// The class or the count, which is measured from `origin`, with the row's weight and prior means.
    Outcomes { origin: f64, global_parts: GlobalParts },
}

impl Targets {
    /// The rows' points, one after another, and their targets.
    pub(super) fn points(
        &self,
        inputs: &Inputs,
        table: &Table,
        notes: &[[f64; 2]],
        measured: &[f64],
    ) -> (Vec<f64>, Vec<f64>) {
        let (x, rows) = (inputs.points(table), table.each_row());
        match self {
            Self::Left { transform, global_part } => {
                let left = rows
                    .zip(measured)
                    .map(|(values, y)| transform.apply_to_measured(*y) - global_part.at(values));
                (with_notes(x, notes), left.collect())
            }
            Self::Outcomes { origin, global_parts } => {
                let notes =
                    Vec::from_iter(rows.zip(notes).map(|(values, note)| global_parts.notes(values, *note)));
                (with_notes(x, &notes), measured.iter().map(|y| origin + y).collect())
            }
        }
    }
}

/// Turns values into the experts' points and targets.
#[derive(Serialize, Deserialize)]
pub(super) struct MakePoints {
    pub(super) dims: usize,
    pub(super) noted: Noted,
    pub(super) inputs: Inputs,
    pub(super) targets: Targets,
    /// The sorted keys of rows to leave out.
    pub(super) wrong: Vec<i64>,
    /// Given if the keys have not had it yet.
    pub(super) seed: Option<i64>,
}

impl Step for MakePoints {
    const NAME: &str = "MakePoints";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        rows_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let (keys, targets) = (keys(&batch), targets(&batch));
            let rows: Vec<usize> =
                (0..keys.len()).filter(|&row| self.wrong.binary_search(&keys[row]).is_err()).collect();
            let table = Table::unpack(keys.len(), self.dims, numbers(&batch)).select(rows.iter().copied());
            let notes = Vec::from_iter(table.each_row().filter_map(|values| self.noted.note(values)));
            let (x, y) = self.targets.points(&self.inputs, &table, &notes, &picked(targets, &rows));
            let keys = Int64Array::from_iter_values(
                rows.iter().map(|&row| self.seed.map_or(keys[row], |seed| mix(keys[row], seed))),
            );
            port.emit(vec![Arc::new(keys), packed_points(&x, rows.len())?, Arc::new(Float64Array::from(y))])
                .await?;
        }
        Ok(())
    }
}
