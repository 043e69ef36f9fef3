//! Each feature's contribution to a prediction. A table's model gets an explainer before its rows are scored; a
//! series is asked about each row.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, RecordBatch};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::execution::runtime_env::RuntimeEnv;
use dgp_explain::{Coalitions, Effort, Explainer, Hybrids, Layout, Reasons};
use dgp_math::internal::map_on_threads;
use dgp_series::{Outcomes, Predictor};
use dgp_tabular::{Table, Verdict};
use dgp_udfs::internal::Cache;

use super::probe::Prober;
use super::reading::Reading;
use crate::Result;
use crate::model::Blob;
use crate::storage::Location;

const REMEMBERED_BYTES: usize = 32 << 20;
/// In the predictions' deviations. A row's contributions are rough if the surrogate misses this much of it, and that is
/// told if so large a share of the rows are.
const ROUGH: f64 = 0.5;
const ROUGH_SHARE: f64 = 0.01;
const ROWS_A_THREAD: usize = 64;

/// Fits the model's explainer, unless this process has it, and leaves it in a scratch folder for the tasks.
pub(super) async fn prepare(prober: &Prober) -> Result<(Location, Blob)> {
    type Key = (Location, Option<&'static str>);
    static FITTED: LazyLock<Cache<Key, Vec<u8>>> = LazyLock::new(|| Cache::new(REMEMBERED_BYTES));
    let key = (prober.model.folder.clone(), prober.combine.map(|rule| rule.name()));
    let bytes = match FITTED.get(&key) {
        Some(bytes) => bytes,
        None => Arc::new(fit(prober).await?),
    };
    FITTED.insert(key, &bytes, bytes.len());
    let folder = prober.runner.scratch();
    let file = Blob::write(prober.runner.runtime(), &folder, "explainer.bin", bytes.to_vec()).await?;
    Ok((folder, file))
}

async fn fit(prober: &Prober) -> Result<Vec<u8>> {
    let encoder = &prober.model.specification().encoder;
    let owner =
        |column: usize| Some(encoder.sources(column)).filter(|[a, b]| a == b).map(|[feature, _]| feature);
    let layout = Layout {
        features: encoder.features.len(),
        columns: encoder.value_columns(),
        owners: (0..encoder.width()).map(owner).collect(),
    };
    let real = match layout.features {
        0 => Table { rows: 1, ..Table::default() },
        _ => prober.sample().await?,
    };
    let mut explainer = fit_with(prober, layout.clone(), &real, Effort::USUAL).await?;
    if explainer.wants_more_effort() {
        explainer = fit_with(prober, layout, &real, Effort::THOROUGH).await?;
    }
    Ok(explainer.to_bytes()?)
}

async fn fit_with(prober: &Prober, layout: Layout, real: &Table, effort: Effort) -> Result<Explainer> {
    let mut hybrids = Hybrids::new(real, &layout, effort);
    hybrids.table = prober.model.specification().encoder.with_derived(hybrids.table);
    let found = prober.ask(&hybrids.table, false).await?;
    let mut answers = Table::new(found[0].means.len());
    found.into_iter().for_each(|answer| answers.push(answer.means));
    prober.runner.compute(move || Ok(Explainer::fit(&layout, &hybrids, &answers)?)).await
}

/// The baseline's column, and then each feature's, of rows that have those numbers.
fn columns(rows: &Table) -> Vec<ArrayRef> {
    (0..rows.width).map(|at| Arc::new(Float64Array::from_iter_values(rows.column(at))) as _).collect()
}

/// Explains one task's rows of a table.
pub(super) struct Explaining {
    explainer: Explainer,
    rows: usize,
    rough: usize,
}

impl Explaining {
    pub(super) async fn open(runtime: &RuntimeEnv, (folder, file): &(Location, Blob)) -> Result<Self> {
        Ok(Self { explainer: Explainer::from_bytes(&file.read(runtime, folder).await?)?, rows: 0, rough: 0 })
    }

    /// `predicted` has the columns of the `rows`' predictions.
    pub(super) fn columns(
        &mut self,
        reading: &Reading,
        rows: &RecordBatch,
        predicted: &[ArrayRef],
    ) -> Result<Vec<ArrayRef>> {
        let (encoder, count) = (&reading.specification.encoder, rows.num_rows());
        let values = encoder.values(&reading.feature_columns(rows), count)?;
        let exposures =
            encoder.observation.exposures(reading.exposure.map(|column| rows.column(column)), count)?;
        let number = |column: usize, row: usize| predicted[column].as_primitive::<Float64Type>().value(row);
        let explain = |row: usize| {
            let (output, answer) = match encoder.observation.classes() {
                Some(classes) if classes.as_number => (1, number(0, row)),
                Some(classes) => {
                    let probabilities =
                        Vec::from_iter((0..classes.labels.len()).map(|class| number(2 + class, row)));
                    let class = reading.wanted.class.unwrap_or_else(|| Verdict::likeliest(&probabilities));
                    (class, probabilities[class])
                }
                None if exposures[row] == 0.0 => {
                    return Reasons {
                        baseline: 0.0,
                        contributions: vec![0.0; encoder.features.len()],
                        miss: 0.0,
                    };
                }
                None => (0, number(0, row) / exposures[row]),
            };
            self.explainer.explain(values.row(row), output, answer)
        };
        let (found, mut table) = (
            map_on_threads(count, ROWS_A_THREAD, |run| run.map(explain).collect()),
            Table::new(1 + encoder.features.len()),
        );
        for (Reasons { baseline, contributions, miss }, exposure) in found.into_iter().zip(&exposures) {
            table.push([baseline].into_iter().chain(contributions).map(|part| part * exposure));
            self.rough += usize::from(miss.abs() > ROUGH && encoder.features.len() > 1);
        }
        self.rows += count;
        Ok(columns(&table))
    }

    /// The words are the same in every task, so that the driver says them once.
    pub(super) fn report(&self, reading: &Reading) {
        if self.rough as f64 > ROUGH_SHARE * self.rows as f64 {
            log::warn!(
                "some of these predictions of {} rest on fine detail, or on values unlike the training rows'; their \
                 contributions add up, but are divided among the features only roughly",
                reading.model
            );
        }
    }
}

/// For rows of one series, each a time and its inputs, with their `outcomes`. The baseline is the trend, and the time
/// contributes the seasons. An input that is not in a coalition is missing.
pub(super) fn of_series(
    mut predictor: Option<&mut Predictor>,
    rows: &[(f64, &[f64])],
    outcomes: &[Outcomes],
) -> Result<Vec<ArrayRef>> {
    let inputs = rows.first().map_or(0, |(_, values)| values.len());
    let (coalitions, mut table) = (Coalitions::new(inputs), Table::new(2 + inputs));
    for (&(time, values), own) in rows.iter().zip(outcomes) {
        let Some(predictor) = predictor.as_mut().filter(|_| !time.is_nan()) else {
            table.push([own.mean()].into_iter().chain(vec![0.0; 1 + inputs]));
            continue;
        };
        let known = |set: &u64| {
            Vec::from_iter((0..inputs).map(|at| if set >> at & 1 == 1 { values[at] } else { f64::NAN }))
        };
        let variants = Vec::from_iter(coalitions.list.iter().map(known));
        let found = predictor.predict(&Vec::from_iter(variants.iter().map(|values| (time, &values[..]))))?;
        let of_inputs = coalitions.values(&Vec::from_iter(found.iter().map(|found| found.outcomes.mean())));
        let trend = found[0].outcomes.components()[0];
        let seasons = own.mean() - trend - of_inputs.iter().sum::<f64>();
        table.push([trend, seasons].into_iter().chain(of_inputs));
    }
    Ok(columns(&table))
}
