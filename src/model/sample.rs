//! The random training rows that a model keeps as values. Explanations and effects are averages over them.

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::execution::runtime_env::RuntimeEnv;
use dgp_explain::shuffled;
use dgp_math::Expert;
use dgp_math::internal::{SolvedExpert, extend_with_floats, floats};
use dgp_tabular::Table;

use super::blob::damaged;
use super::{ExpertReader, Model};
use crate::{Error, Result};

/// Its name among a method's files.
pub(crate) const SAMPLE: &str = "sample";
const MOST_ROWS: usize = 4096;
const FEWEST_ROWS: usize = 256;
const MOST_NUMBERS: usize = 1 << 16;
/// A model without a sample takes one from so many of its experts.
const EXPERTS: usize = 64;

/// How many rows of `width` values are kept.
pub(crate) fn sample_rows(width: usize) -> usize {
    (MOST_NUMBERS / width.max(1)).clamp(FEWEST_ROWS, MOST_ROWS)
}

pub(crate) fn packed_sample(values: Table) -> Vec<u8> {
    let mut bytes = Vec::new();
    extend_with_floats(&mut bytes, &values.into_packed());
    bytes
}

/// The points of a packed expert, solved or not.
fn points_of(packed: &[u8]) -> Result<Vec<f64>> {
    let solved = SolvedExpert::read_all(packed)?;
    if solved.is_empty() {
        return Ok(Expert::read_all(packed)?.iter().flat_map(Expert::x).copied().collect());
    }
    Ok(solved.iter().flat_map(SolvedExpert::x).copied().collect())
}

impl Model {
    /// In a random order. The model has features. `rows_file` is the method's, if its experts have no rows.
    pub(crate) async fn sample(&self, runtime: &Arc<RuntimeEnv>, rows_file: Option<&str>) -> Result<Table> {
        let (encoder, method) = (&self.specification().encoder, &self.specification().method);
        let (width, dims) = (encoder.width(), encoder.dimensions().len());
        if let Some(file) = method.files.get(SAMPLE) {
            let bytes = file.read(runtime, &self.folder).await?;
            if bytes.is_empty() || bytes.len() % (8 * width) != 0 {
                return Err(damaged(&file.location(&self.folder)?));
            }
            return Ok(Table::unpack(bytes.len() / (8 * width), width, floats(&bytes)));
        }
        // A plain model's points hold all that its values do.
        let mut x = Vec::new();
        if let Some(name) = rows_file {
            x = points_of(&method.file(name)?.read(runtime, &self.folder).await?)?;
        } else if encoder.inputs.is_none() {
            let mut reader = ExpertReader::open(Arc::clone(runtime), &self.folder, &method.experts).await?;
            let step = method.experts.count.div_ceil(EXPERTS).max(1);
            let each = sample_rows(width).div_ceil(method.experts.count.div_ceil(step).max(1));
            for expert in (0..method.experts.count).step_by(step) {
                let Some(found) = reader.next(&mut (expert..expert + 1)).await? else { continue };
                for packed in found["expert"].as_binary::<i64>().iter().flatten() {
                    let points = points_of(packed)?;
                    let some = shuffled(points.len() / dims, expert).into_iter().take(each);
                    x.extend(some.flat_map(|row| &points[row * dims..][..dims]));
                }
            }
        }
        if x.len() < dims.max(1) {
            return Err(Error::input(format!(
                "`{}` keeps no sample of its rows to compare with; train it again",
                self.name
            )));
        }
        Ok(encoder.values_at(shuffled(x.len() / dims, 0).into_iter().map(|row| &x[row * dims..][..dims])))
    }
}
