//! Asks a model about rows of values that the driver makes up, in order to see how it behaves.

use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, RecordBatch};
use dgp_math::Rule;
use dgp_tabular::Table;

use super::scorer::{further_means, points_schema, predictions};
use super::tally::miscounted;
use super::{Layout, Scorer, Scoring};
use crate::Result;
use crate::dataflow::{BatchFiles, Runner};
use crate::engine::{Keeps, Scratch};
use crate::features::packed_points;
use crate::model::{Model, normal_quantile};

const BATCH_ROWS: usize = 2048;
const LEVEL: f64 = 0.95;

/// What a model of a table expects of one row, for one unit of any exposure.
#[derive(Clone)]
pub(crate) struct Answer {
    /// The number or the count, or each class's probability.
    pub(crate) means: Vec<f64>,
    /// Of the latent function's 95% interval, if that was asked for.
    pub(crate) bounds: Option<[f64; 2]>,
}

pub(crate) struct Prober {
    pub(crate) runner: Runner,
    /// The runner's.
    pub(super) _scratch: Arc<Scratch>,
    pub(super) model: Model,
    pub(super) scoring: &'static dyn Scoring,
    pub(super) combine: Option<Rule>,
}

impl Prober {
    /// Random training rows.
    pub(crate) async fn sample(&self) -> Result<Table> {
        self.model.sample(self.runner.engine.runtime(), self.scoring.rows_file()).await
    }

    /// One for each row of `values`, which is not empty. Listed classes have no `latent` bounds.
    pub(crate) async fn ask(&self, values: &Table, latent: bool) -> Result<Vec<Answer>> {
        let (runner, specification) = (&self.runner, self.model.specification());
        let (encoder, latent) = (&specification.encoder, latent && specification.listed_classes().is_none());
        let batch = |first: usize| {
            let rows = first..values.rows.min(first + BATCH_ROWS);
            let points = packed_points(&encoder.inputs_at(&values.select(rows.clone())), rows.len())?;
            let ids = Int64Array::from_iter_values(rows.map(|row| row as i64));
            Ok(RecordBatch::try_new(points_schema(), vec![Arc::new(ids), points])?)
        };
        let files =
            BatchFiles::of_batches(runner, points_schema(), (0..values.rows).step_by(BATCH_ROWS).map(batch))
                .await?;
        let scorer = Scorer {
            combine: self.combine,
            latent,
            ..Scorer::new(&self.model, Layout::Ordered, runner.engine.partitions_a_thread(Keeps::Sort))
        };
        let stated = runner.collect(self.scoring.score(&scorer, files.scan(runner).await?)?).await?;
        files.remove(runner).await?;
        if stated.num_rows() != values.rows {
            return Err(miscounted());
        }
        let Some(link) = &specification.link else {
            let (readout, origin) = (specification.readout(LEVEL, latent), encoder.target.transform.origin());
            let beliefs = specification.beliefs(|| Ok(values.clone()), &predictions(&stated))?;
            let answers = beliefs.iter().map(|belief| readout.error_bars(belief)).map(|bars| Answer {
                means: vec![origin + bars.mean],
                bounds: latent.then_some([origin + bars.lower, origin + bars.upper]),
            });
            return Ok(answers.collect());
        };
        let (further, reach) =
            (further_means(&stated, &specification.kernel), normal_quantile(0.5 + 0.5 * LEVEL));
        let answer = |own| {
            let expected = link.expected(&own, 1.0);
            let bounds =
                latent.then(|| expected.latent_bars(&own, reach)).map(|bars| [bars.lower, bars.upper]);
            Answer { means: expected.means(), bounds }
        };
        Ok(link.latents(encoder, values, &predictions(&stated), &further).into_iter().map(answer).collect())
    }
}
