//! Finds the few values that lie far from all the others in their column, and makes them NULL.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion::arrow::compute::nullif;
use datafusion::arrow::datatypes::{Float64Type, Schema, SchemaRef};
use dgp_math::internal::floats;
use dgp_tabular::{Backfit, Columns, Table, WILD_GAP, fences, mean, root_mean_square};
use serde::{Deserialize, Serialize};

use super::rows::Sample;
use crate::Result;
use crate::dataflow::{BatchFiles, Port, Runner, Step, findings_schema};
use crate::features::{Encoder, Encoding, Profile, finite_values};
use crate::files::{counted, quoted};

/// How many of each end of a column are looked at, beside a sample.
const EXTREMES: usize = 64;
/// Fewer wild targets than this cannot show that the features explain them.
const FEWEST_EXPLAINED: usize = 5;

/// A column's wild values.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Wild {
    pub(super) column: String,
    /// In the column's own units.
    pub(super) fences: [f64; 2],
    /// The farthest.
    example: f64,
}

/// A number as people would write it.
pub(crate) fn spelt_number(value: f64) -> String {
    let rounded: f64 = format!("{value:.9e}").parse().unwrap_or(value);
    if rounded.abs() < 1e15 { rounded.to_string() } else { format!("{rounded:e}") }
}

impl Wild {
    /// With the profiles from before and after they were made NULL.
    pub(super) fn in_words(&self, before: &Profile, after: &Profile) -> String {
        let nulls = |profile: &Profile| {
            profile
                .encoder
                .features
                .iter()
                .find(|feature| feature.name == self.column)
                .map_or(0, |feature| feature.nulls)
        };
        let (count, outcome) = match self.column == before.encoder.target.name {
            true => (before.rows - after.rows, "those rows are left out"),
            false => (nulls(after).saturating_sub(nulls(before)).max(1), "they count as missing"),
        };
        format!(
            "column {} has {} far from all the others, such as {}, so {outcome}; if that stands for no value, \
             read it as one with --null-values",
            quoted(&self.column),
            counted(count, "value"),
            spelt_number(self.example)
        )
    }
}

/// `sample` is a `share` of the distinct rows of `files`.
pub(super) async fn find_wild(
    runner: &Runner,
    encoder: &Encoder,
    files: &BatchFiles,
    sample: &Sample,
    share: f64,
) -> Result<Vec<Wild>> {
    let (values, targets) =
        (sample.values(), (0..sample.len()).map(|rank| sample.y(rank)).collect::<Vec<_>>());
    let mut extremes = vec![Vec::new(); encoder.features.len() + 1];
    if share < 1.0 {
        let step = FindExtremes { features: encoder.features.len() };
        for found in runner.findings::<Vec<Vec<f64>>>(files.scan(runner).await?.step(step)?).await? {
            extremes.iter_mut().zip(found).for_each(|(all, found)| all.extend(found));
        }
    }
    let encoder = encoder.clone();
    runner
        .compute(move || {
            let numbers =
                encoder.features.iter().enumerate().filter_map(|(at, feature)| match &feature.encoding {
                    Encoding::Number(scale) => Some((&feature.name, scale, values.sorted(at), at)),
                    _ => None,
                });
            let target =
                (&encoder.target.name, encoder.target.seen(), targets.clone(), encoder.features.len());
            // A class has no size, and a count may be large for its exposure.
            let observation = &encoder.observation;
            let target =
                (observation.classes().is_none() && observation.exposure.is_none()).then_some(target);
            let mut all = Vec::new();
            for (name, scale, mut sorted, at) in numbers.chain(target) {
                keep_extremes(&mut extremes[at]);
                sorted.sort_unstable_by(f64::total_cmp);
                extremes[at].retain(|value| sorted.binary_search_by(|known| known.total_cmp(value)).is_err());
                sorted.extend(&extremes[at]);
                sorted.sort_by(f64::total_cmp);
                let [low, high] = fences(&sorted, WILD_GAP);
                let is_wild = |value: &f64| !(low..=high).contains(value);
                let farthest = [sorted.first(), sorted.last()].into_iter().flatten().copied().filter(is_wild);
                let Some(example) = farthest.max_by(|a, b| a.abs().total_cmp(&b.abs())) else { continue };
                if at < encoder.features.len()
                    || !are_explained(&encoder, &values, targets.iter().map(is_wild))
                {
                    let fences = [low, high].map(|fence| scale.restore(fence).clamp(f64::MIN, f64::MAX));
                    all.push(Wild { column: name.clone(), fences, example: scale.restore(example) });
                }
            }
            Ok(all)
        })
        .await
}

/// Whether the features tell which targets are wild. Then they are a kind of row, and no mistake.
fn are_explained(encoder: &Encoder, values: &Table, are_wild: impl Iterator<Item = bool>) -> bool {
    let flags: Vec<f64> = are_wild.map(f64::from).collect();
    let wild: Vec<usize> = (0..flags.len()).filter(|&row| flags[row] > 0.0).collect();
    if wild.len() < FEWEST_EXPLAINED {
        return false;
    }
    // Half of the wild rows and of the others predict the rest.
    let order: Vec<usize> =
        wild.iter().copied().chain((0..flags.len()).filter(|&row| flags[row] == 0.0)).collect();
    let [seen, unseen] = [0, 1].map(|half| order.iter().copied().skip(half).step_by(2));
    let terms = Columns::new(values, encoder.value_columns()).terms;
    let fit = Backfit::new(&terms, &values.select(seen.clone()))
        .fit(&seen.map(|row| flags[row]).collect::<Vec<_>>());
    let share = mean(flags.iter().copied());
    root_mean_square(unseen.clone().map(|row| flags[row] - fit.at(values.row(row))))
        < 0.9 * root_mean_square(unseen.map(|row| flags[row] - share))
}

fn keep_extremes(values: &mut Vec<f64>) {
    values.sort_unstable_by(f64::total_cmp);
    values.dedup();
    if values.len() > 2 * EXTREMES {
        values.drain(EXTREMES..values.len() - EXTREMES);
    }
}

/// Reports the least and the greatest distinct values of each feature, and then of the target.
#[derive(Serialize, Deserialize)]
pub(crate) struct FindExtremes {
    features: usize,
}

impl Step for FindExtremes {
    const NAME: &str = "FindExtremes";

    fn schema(&self, _: &SchemaRef) -> SchemaRef {
        findings_schema()
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        let mut all = vec![Vec::new(); self.features + 1];
        while let Some(batch) = port.next().await? {
            // Values between these can no longer be extreme.
            let inner = |kept: &Vec<f64>| {
                if kept.len() == 2 * EXTREMES { kept[EXTREMES - 1]..kept[EXTREMES] } else { 0.0..0.0 }
            };
            let inner: Vec<_> = all.iter().map(inner).collect();
            for (point, &y) in batch["point"]
                .as_binary::<i32>()
                .iter()
                .flatten()
                .zip(batch["y"].as_primitive::<Float64Type>().values())
            {
                for ((kept, inner), value) in
                    all.iter_mut().zip(&inner).zip(floats(point).take(self.features).chain([y]))
                {
                    if value < Table::PACKED_MISSING && !inner.contains(&value) {
                        kept.push(value);
                    }
                }
            }
            all.iter_mut().for_each(keep_extremes);
        }
        port.report(&all).await
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MaskWild(pub(super) Vec<Wild>);

impl Step for MaskWild {
    const NAME: &str = "MaskWild";

    fn schema(&self, input: &SchemaRef) -> SchemaRef {
        let fields = input.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    async fn run(&self, port: &mut Port) -> Result<()> {
        while let Some(batch) = port.next().await? {
            let mut columns = batch.columns().to_vec();
            for Wild { column, fences: [low, high], .. } in &self.0 {
                let at = batch.schema_ref().index_of(column)?;
                let is_wild =
                    |value: Option<f64>| Some(value.is_some_and(|value| value < *low || value > *high));
                let are_wild: BooleanArray =
                    finite_values(&columns[at], column)?.into_iter().map(is_wild).collect();
                columns[at] = nullif(&columns[at], &are_wild)?;
            }
            port.emit(columns).await?;
        }
        Ok(())
    }
}
